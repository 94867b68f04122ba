"""Data and small tools that tests share."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from bayes_me.backend.evaluate import NumpyFunction

DATA = Path(__file__).parents[1].parent / "shared" / "data"
P = np.array([[0.95, 0.04, 0.01], [0.03, 0.95, 0.02], [0.01, 0.04, 0.95]])
FORMULA = "S ~ W + treatment + C(visit)"
KNOWN = {"S": bme.Misclassified(matrix=P), "W": bme.Misclassified(matrix=P)}
VALIDATED = {"S": bme.Misclassified(truth="Y"), "W": bme.Misclassified(truth="X")}


def _existing(path):
    if not path.exists():
        reason = f"{path.name} is not distributed with the package and was not found at {path}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def read_data(name):
    return pd.read_csv(_existing(DATA / f"{name}.csv"))


def reference(section):
    return json.loads(_existing(DATA.parent / "reference.json").read_text())[section]


def ordinal(data, formula=FORMULA, **options):
    options = {"subject": "ID", "time": "visit", "errors": KNOWN, **options}
    return bme.Ordinal(formula, data, **options)


def gee2(data, formula=FORMULA, **options):
    """Estimates and standard errors."""
    return ordinal(data, formula, **options).fit("gee2").summary()[["estimate", "se"]]


def real_ordinal(name, rates="known", association="exchangeable"):
    subject, time, *columns = {
        "obs1": ("ID", "visit", "S", "W"),
        "heart": ("RANDID", "PERIOD", "HBP", "chol"),
    }[name]
    errors = VALIDATED if rates == "validation" else dict.fromkeys(columns, bme.Misclassified(P))
    formula, data = reference("ordinal")["formulas"][name], read_data(name)
    model = ordinal(
        data, formula, subject=subject, time=time, errors=errors, association=association
    )
    return model.naive() if rates == "naive" else model


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


def short_nuts(model, **options):
    """A run that is too short for the convergence checks, and long enough for means."""
    with ignoring(bme.ConvergenceWarning):
        options = {"seed": 1, "draws": 250, "tune": 150, "chains": 2, **options}
        return model.fit(progress=False, **options)


def evaluate(*graphs):
    values = NumpyFunction([], graphs)()
    return values[0] if len(graphs) == 1 else values


def central_difference(function, point, step=1e-6):
    """The Jacobian, with the inputs along the last axis."""
    units = np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + step * u) - function(point - step * u)) / (2 * step) for u in units]
    return np.moveaxis(slopes, 0, -1)


def misread(truth, matrix, rng):
    return (rng.random((len(truth), 1)) > np.cumsum(np.asarray(matrix)[truth], axis=1)).sum(axis=1)
