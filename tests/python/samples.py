"""Small sets for the tests of the command, and ways to read what it prints."""

import re

import numpy as np
import pandas as pd
import soundfile
import torch

NETWORK = ["--model", "network", "--channels", "8", "--depth", "1", "--size", "12"]


def tones(count=50, length=40, seed=0):
    random = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    phases = (0.3 + 0.9 * labels[:, None]) * np.arange(length) + random.uniform(0, 7, (count, 1))
    return np.sin(phases) + 0.1 * random.normal(size=phases.shape), labels


def in_long_form(X, labels):
    rows = [(f"s{i}", t / 2, x, labels[i]) for i, row in enumerate(X) for t, x in enumerate(row)]
    return pd.DataFrame(rows, columns=["id", "time", "y", "label"])


def recording(seed=0, stretches=6, rows=150):
    """Stretches of slow and of fast swings, each after some rows with no label."""
    random, count = np.random.default_rng(seed), stretches * rows
    is_fast = np.arange(count) // rows % 2 == 1
    x = np.sin(np.where(is_fast, 1.2, 0.2).cumsum()) + 0.1 * random.normal(size=count)
    labels = np.where(np.arange(count) % rows < 30, "", np.where(is_fast, "run", "walk"))
    columns = {"time": np.arange(count) / 50, "x": x, "y": 900 + 50 * random.normal(size=count)}
    return pd.DataFrame(columns | {"label": labels})


def write_tone(path, hertz, seconds=0.2, rate=8000):
    path.parent.mkdir(parents=True, exist_ok=True)
    phases = 2 * np.pi * hertz / rate * np.arange(int(seconds * rate)) + 7 * torch.rand(()).item()
    soundfile.write(path, 0.5 * np.sin(phases), rate)


def accuracy_in(printed):
    return float(re.findall(r"held-out accuracy ([\d.]+)%", printed)[-1])


def labels_in(printed):
    return [line.split("\t")[1] for line in printed.splitlines()]
