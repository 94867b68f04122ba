"""Cohorts that lose subjects and cells, written without the package."""

import numpy as np
import pandas as pd
from scipy.special import expit


def long_form(**columns):
    shape = np.broadcast_shapes(*(np.shape(x) for x in columns.values()))
    columns = dict(zip(("id", "t"), np.indices(shape), strict=True)) | columns
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})


def after_leaving(data, chance, rng):
    """Marks the rows after a subject left, who did so at each visit with this chance."""
    leaves = pd.Series(rng.random(len(data)) < np.asarray(chance), data.index)
    return leaves.groupby(data["id"]).cumsum() - leaves > 0


def baseline_exposure(n_subjects, seed, feedback=0.0, leaves=True):
    """y = x + 0.5 z + an intercept + noise. w reads x once with an SD of 0.7, and v reads s = x > 0
    for y_of_s = 1.5 s + ..., with 15% of readings wrong. z may follow the last response."""
    rng, shape = np.random.default_rng(seed), (n_subjects, 5)
    x, own = rng.normal(size=(2, n_subjects, 1))
    z, noise = rng.normal(size=(2, *shape))
    rest = 0.7 * (own + noise)
    for visit in range(1, 5):
        z[:, visit] += feedback * (x + rest + 0.5 * z)[:, visit - 1]
    is_misread = rng.random(x.shape) < 0.15
    data = long_form(
        x=x, w=x + rng.normal(0, 0.7, x.shape), s=1 * (x > 0), v=1 * ((x > 0) ^ is_misread), z=z,
        y=x + rest, y_with_z=x + rest + 0.5 * z, y_of_s=1.5 * (x > 0) + rest - 0.75,
        arm=rng.integers(2, size=x.shape), age=rng.normal(50, 2, x.shape) + np.arange(5),
    )  # fmt: skip
    chance = np.full(len(data), 0.0)
    if leaves:
        chance = expit(1.5 * data["y" if leaves is True else leaves] - 2)
    return data[~after_leaving(data, chance, rng)]


def lagged_exposure(n_subjects, seed, memory=0.0, drift=0.0):
    """y = 0.6 x + 0.4 lag(x) + 0.3 z + an intercept + noise, where x = 1.2 z + noise and w reads x
    with an SD of 0.7. ``memory`` and ``drift`` are the autocorrelations of z and of x's noise."""
    rng, shape = np.random.default_rng(seed), (n_subjects, 5)

    def series(rho):
        apart = np.abs(np.subtract.outer(range(5), range(5)))
        return rng.normal(size=shape) @ np.linalg.cholesky(rho**apart).T

    level, own = rng.normal(size=(2, n_subjects, 1))
    x = 1.2 * (z := series(memory)) + 0.5 * level + 0.7 * series(drift)
    y = 0.6 * x + 0.4 * np.roll(x, 1, axis=1) + 0.3 * z + 0.5 * (own + rng.normal(size=shape))
    return long_form(x=x, z=z, y=y, w=x + rng.normal(0, 0.7, shape))


def with_blanks(data, columns, share, seed):
    rows = np.random.default_rng([seed, 1]).random(len(data)) < share
    return data.assign(**{name: data[name].mask(rows) for name in columns})


def differential_readings(n_subjects, seed):
    """A `lagged_exposure` whose reading also moves by 0.4 y. 15% of rows have x as x_seen."""
    data = lagged_exposure(n_subjects, seed)
    is_validated = np.random.default_rng([seed, 2]).random(len(data)) < 0.15
    return data.assign(w=data["w"] + 0.4 * data["y"], x_seen=data["x"].where(is_validated))
