"""The model without errors, on a design that stands in for the true one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_me.data.history import TrueHistories
from bayes_me.data.polynomial import Polynomial
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import Regression
from bayes_me.types import Array


def plain_regression(design: Array, offset: Array) -> Regression:
    """From a (rows, terms) design that is taken as exact."""
    constant = Polynomial((), np.zeros((1, 0), dtype=int), np.empty(0), np.empty(0))
    return Regression(constant, design[None, :, None], offset)


def error_free(data: Prepared, design: Array, used: Array) -> Prepared:
    """``design`` is (rows, terms). Only the ``used`` rows keep their responses."""
    kept, panel = used[data.outcome.used], data.panel
    values, trials = data.outcome.values[kept], data.outcome.trials[kept]
    return replace(
        data,
        outcome=replace(data.outcome, used=used, values=values, trials=trials),
        design=replace(data.design, values=design[used]),
        regression=plain_regression(design, data.regression.offset),
        continuous=(),
        histories=TrueHistories((), (), (), np.empty((panel.n_rows, 0), dtype=bool)),
    )


def copied(data: Prepared, rows: Array, subject: Array, design: Array) -> Prepared:
    """An `error_free` model on copies of whole subjects, each of which is a ``subject`` there."""
    old, outcome, serial = data.panel, data.outcome, data.serial
    by_row = ("positions", "time", "visit", "is_placeholder")
    panel = replace(
        old,
        frame=pd.DataFrame(index=pd.RangeIndex(len(rows))),
        subject=subject,
        subject_labels=pd.RangeIndex(subject[-1] + 1),
        **{name: getattr(old, name)[rows] for name in by_row},
    )
    used = outcome.used[rows]
    values, trials = (outcome.on_all_rows(x)[rows][used] for x in (outcome.values, outcome.trials))
    return replace(
        data,
        outcome=replace(outcome, panel=panel, used=used, values=values, trials=trials),
        regression=plain_regression(design, data.regression.offset[rows]),
        serial=serial and replace(serial, by_lag=serial.by_lag[rows], by_row=serial.by_row[rows]),
    )
