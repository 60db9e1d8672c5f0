"""The tables of docs/tasks.md: the mean and standard deviation over seeds."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import mean, stdev

from .baselines import BASELINES
from .layers import LAYERS
from .plan import VARIATIONS, Done, Plan
from .records import SHORT_IMAGES, scores
from .tasks import FORECAST, IMAGES, SPEECH

HEADINGS = {
    IMAGES: "Accuracy, %",
    SHORT_IMAGES: "Images, %",
    SPEECH: "Speech, %",
    f"{SPEECH}-half-rate": "At half rate, %",
    f"{SPEECH}-half-rate-same-dt": "With `dt` left as it was, %",
    FORECAST: "CO₂ error, ppm",
}


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    if not lines:
        return ""
    return "\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines])


def spread(values: Sequence[float], scale: float = 100, digits: int = 1) -> str:
    parts = [mean(values), stdev(values)] if len(values) > 1 else values
    return " ± ".join(f"{scale * part:.{digits}f}" for part in parts)


def by_task_and_model(done: Done, field: str) -> defaultdict[tuple[str, str], list[float]]:
    groups = defaultdict(list)
    for record in scores(done):
        groups[record["task"], record["model"]].append(record[field])
    return groups


def score_table(done: Done, models: Iterable[str], tasks: Sequence[str]) -> str:
    values, seconds = by_task_and_model(done, "score"), by_task_and_model(done, "seconds")

    def cell(task: str, model: str) -> str:
        if not values[task, model]:
            return ""
        text = spread(values[task, model], *((1, 3) if task == FORECAST else (100, 1)))
        retests = "half-rate" in task
        return text if retests else f"{text} ({mean(seconds[task, model]):.0f} s)"

    rows = ([model, *(cell(task, model) for task in tasks)] for model in models)
    return markdown(["Model", *map(HEADINGS.__getitem__, tasks)], (r for r in rows if any(r[1:])))


def variation_table(plan: Plan, done: Done) -> str:
    groups = {}
    for name, (model, _) in VARIATIONS.items():
        groups[model] = plan.comparison(IMAGES, model, done)
        groups[f"{model} with {name}"] = plan.variation(name, done)
    rows = []
    for name, trials in groups.items():
        if outcomes := [done[trial] for trial in trials if trial in done]:
            rows.append(
                [
                    name,
                    spread([outcome.validation_score for outcome in outcomes]),
                    spread([outcome.validation_loss for outcome in outcomes], 1, 3),
                    f"{mean(outcome.seconds for outcome in outcomes):.0f}",
                ]
            )
    return markdown(["Model", "Validation accuracy, %", "Validation loss", "Seconds"], rows)


def settings_table(plan: Plan, done: Done) -> str:
    def cell(task: str, model: str) -> str:
        chosen = (trial.settings for trial in plan.comparison(task, model, done)[:1])
        return "".join(f"{s.rate:g}; {s.dt_min:g} to {s.dt_max:g}" for s in chosen)

    return markdown(
        ["Rate; `dt`", "Images", "Speech", "CO₂"],
        ([model, *(cell(task, model) for task in (IMAGES, SPEECH, FORECAST))] for model in LAYERS),
    )


def all_tables(plan: Plan, done: Done) -> list[str]:
    """Those that have results."""
    speech = [task for task in HEADINGS if task.startswith(SPEECH)]
    tables = [
        score_table(done, LAYERS, [IMAGES]),
        score_table(done, [*LAYERS, *BASELINES], [SHORT_IMAGES, *speech[:2], FORECAST]),
        score_table(done, ["lag-legs", "lag-legs-foh", "lag-legs-dirac"], speech),
        variation_table(plan, done),
        settings_table(plan, done),
    ]
    return [table for table in tables if table]
