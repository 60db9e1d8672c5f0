"""The tables of docs/results.md and results/downstream.md, as means and deviations over seeds."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import mean, stdev

from . import permuted_plan, signals_plan
from .baselines import BASELINES
from .layers import LAYERS
from .plan import VARIATIONS, Plan
from .records import SHORT_IMAGES, SHORT_SPEECH, scores
from .rounds import Done
from .signals import SIGNALS
from .tasks import FORECAST, IMAGES, PERMUTED, SPEECH

SPEECH_HEADINGS = {
    "": "Speech, %",
    "-half-rate": "At half rate, %",
    "-half-rate-same-dt": "With `dt` left as it was, %",
}
HEADINGS = {
    IMAGES: "Images, %",
    SHORT_IMAGES: "Images, %",
    FORECAST: "CO₂ error, ppm",
    **{
        task + end: text for task in (SPEECH, SHORT_SPEECH) for end, text in SPEECH_HEADINGS.items()
    },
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


def signals_table(done: Done, suffix: str) -> str:
    """The error as a share of the target's size, and the chosen 1 / dt."""
    errors = by_task_and_model(done, "score")
    chosen = {(t.task, t.model): t.settings for t in done if t.stage == "compare"}

    def cell(task: str, model: str) -> str:
        if not errors[task, model]:
            return ""
        ends = {round(1 / chosen[task, model].dt_max), round(1 / chosen[task, model].dt_min)}
        return f"{spread(errors[task, model])} ({' to '.join(map(str, sorted(ends)))})"

    rows = ([model, *(cell(n + suffix, model) for n in SIGNALS)] for model in signals_plan.MODELS)
    headings = [f"{name.replace('-', ' ').capitalize()}, %" for name in SIGNALS]
    return markdown(["Model", *headings], (row for row in rows if any(row[1:])))


def permuted_table(done: Done) -> str:
    rows = []
    for model in permuted_plan.MODELS:
        runs = [done[t] for t in done if (t.task, t.model, t.stage) == (PERMUTED, model, "full")]
        if accuracies := [run.test_scores[""] for run in runs]:
            rows.append(
                [
                    model,
                    spread(accuracies, digits=2),
                    ", ".join(f"{100 * accuracy:.2f}" for accuracy in accuracies),
                    f"{runs[0].parameters:,}",
                    ", ".join(f"{run.steps:,}" for run in runs),
                ]
            )
    return markdown(["Model", "Accuracy, %", "By seed", "Parameters", "Steps by seed"], rows)


def permuted_tuning_table(plan: Plan, done: Done) -> str:
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for model in permuted_plan.MODELS:
        trials, best = permuted_plan.tuning(model, plan.scale, done)
        for trial in filter(done.__contains__, trials):
            own = trial.settings
            key = own.front_size, own.front_reads, own.front_dropout, own.rate
            text = f"{100 * done[trial].validation_score:.2f}"
            rows.setdefault(tuple(map(str, key)), {})[model] = (
                f"**{text}**" if trial == best else text
            )
    return markdown(
        ["States", "Reads", "Their dropout", "Rate", *permuted_plan.MODELS],
        (
            [*key, *(row.get(model, "") for model in permuted_plan.MODELS)]
            for key, row in rows.items()
        ),
    )


def main_tables(done: Done) -> list[str]:
    """Those of docs/results.md that have results."""
    tables = [
        permuted_table(done),
        score_table(done, LAYERS, [IMAGES]),
        signals_table(done, ""),
        signals_table(done, signals_plan.DEEP),
    ]
    return [table for table in tables if table]


def further_tables(plan: Plan, done: Done) -> list[str]:
    """Those of results/downstream.md that have results."""
    full_speech, speech = (
        [task + end for end in SPEECH_HEADINGS] for task in (SPEECH, SHORT_SPEECH)
    )
    tables = [
        score_table(done, LAYERS, full_speech),
        score_table(done, [*LAYERS, *BASELINES], [SHORT_IMAGES, *speech[:2], FORECAST]),
        score_table(done, ["lag-legs", "lag-legs-foh", "lag-legs-dirac"], speech),
        variation_table(plan, done),
        settings_table(plan, done),
        permuted_tuning_table(plan, done),
    ]
    return [table for table in tables if table]
