"""The tables of results/downstream.md, and its plot of error against cost."""

from collections import defaultdict
from statistics import mean

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from .rounds import Done
from .sample_times import Times, label
from .system_training import AT_HOST_RATE, LSTM, OURS
from .systems import AMP, SILVERBOX, TANKS
from .systems_plan import MINUTES, MINUTES_FOR_EACH_SIZE
from .tables import markdown, spread
from .trial import Outcome


def _runs(done: Done, task: str, stage: str, model: str) -> dict[str, list[Outcome]]:
    runs = defaultdict(list)
    for trial, outcome in done.items():
        if (trial.task, trial.stage, trial.model) == (task, stage, model):
            runs[label(trial)].append(outcome)
    return dict(sorted(runs.items(), key=lambda item: item[1][0].parameters))


def _errors(runs: list[Outcome], suffix: str = "") -> list[float]:
    return [run.test_scores[suffix] for run in runs]


def amp_table(done: Done, times: Times) -> str:
    rows = (
        [
            name,
            f"{runs[0].seconds / 60:.1f}",
            *(spread(_errors(runs, suffix), 1, 4) for suffix in ("", AT_HOST_RATE)),
            f"{times[name]['sample_ns']:.0f}",
        ]
        for stage in ("full", "size")
        for model in (OURS, LSTM)
        for name, runs in _runs(done, AMP, stage, model).items()
        if name in times
    )
    return markdown(["Model", "Minutes of training", "Test ESR", "At 48 kHz", "ns a sample"], rows)


def systems_table(done: Done) -> str:
    rows: dict[str, list[str]] = {}
    for model, stage in ((OURS, "full"), (OURS, "size"), (LSTM, "full")):
        for column, task in enumerate((SILVERBOX, TANKS)):
            for name, runs in _runs(done, task, stage, model).items():
                rows.setdefault(name, ["", ""])[column] = spread(_errors(runs), 1, 2)
    headings = ["Model", "Silverbox, mV", "Cascaded tanks, V"]
    return markdown(headings, ([name, *cells] for name, cells in rows.items()))


def all_tables(done: Done, times: Times) -> list[str]:
    """Those that have results."""
    return [table for table in (amp_table(done, times), systems_table(done)) if table]


def error_against_cost(done: Done, times: Times) -> Figure:
    """A small dot for each seed, and a large mark for their mean."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log")
    stages = {"size": ("o-", 6, MINUTES_FOR_EACH_SIZE), "full": ("*", 14, MINUTES[AMP][1])}
    for model, colour, family in ((OURS, "C0", "lagssm"), (LSTM, "C1", "LSTM")):
        for stage, (style, size, minutes) in stages.items():
            points = []
            for name, runs in _runs(done, AMP, stage, model).items():
                cost, errors = times[name]["sample_ns"], _errors(runs)
                points.append((cost, mean(errors)))
                ax.scatter([cost] * len(errors), errors, s=6, color=colour, alpha=0.5)
                if stage == "size":
                    ax.annotate(name, points[-1], (6, 4), textcoords="offset points", size=8)
            legend = f"{family}, trained for {minutes:g} minutes"
            ax.plot(*zip(*sorted(points), strict=True), style, color=colour, ms=size, label=legend)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="nanoseconds a sample, in buffers of 32", ylabel="test ESR")
    ax.margins(x=0.16)
    ax.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
