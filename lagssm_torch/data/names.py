"""What columns' names say: their usual roles, and which are the steps of a feature."""

import re
from collections.abc import Sequence

import numpy as np

from .table import key

_ROLES = {
    "label": r"labels?|class|class_label|classattribute|target|category|activity",
    "group": r"(subject|participant|person|user|patient|speaker|group)(_?id)?",
    "time": r"(time(_?stamp)?|date(_?time)?|t|step|seconds|frame|reading_id)(_(s|sec|[mun]s|utc))?",
    "variable": r"variable|feature|channel|dimension|dim_id",
    "row": r"unnamed:_0|index|_index_level_0_|row(_?id)?",
    "series": r"id|\w+_id|(series|sequence|case|instance|session|recording|trial|run|window)(id)?",
}
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]\d+)?"
_TIMELIKE = r"(?<![a-z])(t|time|step|lag|sample|att|day|hour)_?$"
FEWEST_STEPS = 8  # fewer numbered columns are as likely to be features


def plain(name: str) -> str:
    """Without its unit too: "Time (s)" is "time"."""
    return key(re.sub(r"\s*[(\[].*[)\]]$", "", name)).replace("-", "_")


def role_of(name: str) -> str | None:
    return next((role for role, form in _ROLES.items() if re.fullmatch(form, plain(name))), None)


def are_times(steps: Sequence[str]) -> bool:
    """Whether the names of some steps say that they are steps, as t7 and 400 do, and not ch7."""
    before = re.split(_NUMBER, key(steps[0]))[:-1]
    return len(steps) >= FEWEST_STEPS and any(
        not part or re.search(_TIMELIKE, part) for part in before
    )


def steps_by_feature(names: Sequence[str]) -> dict[str, list[str]]:
    """x_0, x_1, y_0, y_1 has two features, and so has ch1_t0, ch2_t0, ch1_t1, ch2_t1.

    Names with no others of their pattern are left out.
    """
    patterns: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for name in names:
        parts = re.split(f"({_NUMBER})", key(name))
        patterns.setdefault(tuple(parts[::2]), {})[name] = parts[1::2]
    features: dict[str, list[str]] = {}
    for words, members in patterns.items():
        if len(members) < 2:
            continue
        grid = np.array(list(members.values())).T
        sizes = [len(set(numbers)) for numbers in grid]
        if np.prod(sizes, dtype=float) != len(members) or (len(grid) > 1 and not words[0]):
            features["".join(words)] = list(members)  # dates, or times of day
            continue
        axis = max(
            range(len(grid)), key=lambda at: (bool(re.search(_TIMELIKE, words[at])), sizes[at])
        )
        moments = np.char.replace(grid[axis], ",", ".").astype(float)
        falls = (np.diff(moments) <= 0).all()
        columns = list(members)
        for at in range(len(columns)) if falls else moments.argsort(kind="stable"):
            own = [*members[columns[at]], ""]
            own[axis] = ""
            feature = "".join(word + number for word, number in zip(words, own, strict=True))
            features.setdefault(feature.strip("_"), []).append(columns[at])
    return features
