"""The outcomes of experiments."""

from typing import Any

import numpy as np

from ..methods.table import solve
from ..results.prediction import Prediction
from .experiment import train_of
from .joined import joined_problem
from .train import acting, read_noise


def predict(experiments: Any, noise: Any, **sampling: Any) -> Prediction:
    """The probability of each experiment's outcome, in the shape of the nested list."""
    table = np.array(experiments, dtype=object)
    trains = [train_of(each) for each in table.flat]
    noise, rows = read_noise(noise, trains), []
    for train in trains:
        if not train.steps:
            final = train.frames[-1:] @ train.measure.initial
            rows.append((train.final_measure.infidelity(final)[0], 0.0, "exact"))
            continue
        found = solve(joined_problem(train, acting(train, noise)), "auto", **sampling)
        lost = found.infidelity[-1]
        rows.append((lost, found.stderr[-1] + found.error * lost, found.method))
    lost, error, method = (np.reshape(column, table.shape) for column in zip(*rows, strict=True))
    durations = np.reshape([train.duration for train in trains], table.shape)
    return Prediction(mean=1 - lost, error=error, method=method, durations=durations)
