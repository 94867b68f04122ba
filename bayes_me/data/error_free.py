"""The model without errors, on designs that stand in for the true ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_me.data.history import TrueHistories
from bayes_me.data.prepared import Prepared
from bayes_me.types import Array


def error_free(data: Prepared, designs: Sequence[Array], used: Array) -> Prepared:
    """``designs`` are those of `Regression.taken_as_exact`. Only the ``used`` rows keep their
    responses."""
    kept, panel = used[data.outcome.used], data.panel
    values, trials = data.outcome.values[kept], data.outcome.trials[kept]
    return replace(
        data,
        outcome=replace(data.outcome, used=used, values=values, trials=trials),
        design=replace(data.design, values=designs[0][used]),
        regression=data.regression.taken_as_exact(*designs),
        continuous=(),
        categorical=(),
        transitions=None,
        histories=TrueHistories((), (), (), np.empty((panel.n_rows, 0), dtype=bool)),
    )


def copied(data: Prepared, rows: Array, copy: Array, designs: Sequence[Array]) -> Prepared:
    """An `error_free` model on copies of whole components of subjects, one copy after another.

    Each ``copy`` of a subject, or of a group's level, is another one there.
    """
    old, outcome = data.panel, data.outcome

    def renumbered(codes: Array) -> Array:
        return np.unique(copy * (codes.max() + 1) + codes[rows], return_inverse=True)[1]

    subject, by_row = renumbered(old.subject), ("positions", "time", "visit", "is_placeholder")
    panel = replace(
        old,
        frame=pd.DataFrame(index=pd.RangeIndex(len(rows))),
        subject=subject,
        subject_labels=pd.RangeIndex(subject[-1] + 1),
        **{name: getattr(old, name)[rows] for name in by_row},
    )
    levels = np.reshape([*map(renumbered, data.regression.levels.T)], (-1, len(rows))).T.astype(int)
    pairs = zip(data.random.groups, levels.T, strict=True)
    groups = tuple(replace(x, labels=pd.RangeIndex(codes.max() + 1)) for x, codes in pairs)
    used = outcome.used[rows]
    values, trials = (outcome.on_all_rows(x)[rows][used] for x in (outcome.values, outcome.trials))
    return replace(
        data,
        outcome=replace(outcome, panel=panel, used=used, values=values, trials=trials),
        regression=replace(data.regression.take(rows).taken_as_exact(*designs), levels=levels),
        random=replace(data.random, groups=groups),
        serial=data.serial and data.serial.take(rows),
        units=data.units.copied(old.subject[rows][panel.is_first], copy[panel.is_first]),
    )
