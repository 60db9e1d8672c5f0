"""The tables of the study on spoken digits with carriers."""

from dataclasses import asdict
from statistics import mean

from . import speech_plan
from .rounds import Done
from .tables import by_task_and_model, markdown, spread
from .tasks import BY_SPEAKER, TIMED_SPEECH

RATES = {"": "", "-half-rate": ", at half rate"}


def accuracy_table(done: Done) -> str:
    scores, rows = by_task_and_model(done, "score"), []
    for model in speech_plan.MODELS:
        runs = [
            done[t] for t in done if (t.task, t.model, t.stage) == (TIMED_SPEECH, model, "full")
        ]
        if runs:
            accuracies = (spread(scores[TIMED_SPEECH + rate, model]) for rate in RATES)
            steps = mean(run.steps for run in runs)
            rows.append([model, *accuracies, f"{runs[0].parameters:,}", f"{steps:,.0f}"])
    return markdown(["Model", "Accuracy, %", "At half rate, %", "Parameters", "Steps"], rows)


def speakers_table(done: Done) -> str:
    scores, rows = by_task_and_model(done, "score"), []
    for rate, label in RATES.items():
        for model in speech_plan.MODELS:
            each = [score for task in BY_SPEAKER for score in scores[task + rate, model]]
            if len(each) == len(BY_SPEAKER):
                rows.append([model + label, *(spread([score]) for score in [*each, mean(each)])])
    speakers = [str(number + 1) for number in range(len(BY_SPEAKER))]
    return markdown(["Accuracy on a new speaker, %", *speakers, "Mean"], rows)


def main_tables(done: Done) -> list[str]:
    """Those that have results."""
    return [table for table in (accuracy_table(done), speakers_table(done)) if table]


def tuning_table(model: str, scale: float, done: Done) -> str:
    """Each trial, by how it differs from the model's start. The chosen one is in bold."""
    trials, best = speech_plan.tuning(model, scale, done)
    start, rows = asdict(speech_plan.STARTS[model]), []
    for trial in filter(done.__contains__, trials):
        changes = ", ".join(
            f"{name} {value if isinstance(value, str) else format(value, '.3g')}"
            for name, value in asdict(trial.settings).items()
            if value != start[name]
        )
        text, outcome = changes or "none", done[trial]
        rows.append(
            [
                f"**{text}**" if trial == best else text,
                f"{trial.minutes:g}",
                f"{outcome.validation_loss:.3f}",
                spread([outcome.validation_score]),
            ]
        )
    return markdown([f"Changes to {model}", "Minutes", "Validation loss", "Accuracy, %"], rows)


def tuning_tables(scale: float, done: Done) -> list[str]:
    return [table for model in speech_plan.MODELS if (table := tuning_table(model, scale, done))]
