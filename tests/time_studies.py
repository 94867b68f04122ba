"""Studies in which dates, gaps and the order of visits matter. None uses the package."""

import numpy as np
import pandas as pd

SIGMA = np.array([[2.0, 2.4, 3.0], [2.4, 6.0, 7.0], [3.0, 7.0, 16.0]])
UNEVEN = np.array([0.0, 7, 365, 730, 1095])
DAY_ZERO = pd.Timestamp("2019-03-01")


def rows_of(n, times):
    return pd.DataFrame({"id": np.repeat(np.arange(n), len(times)), "t": np.tile(times, n)})


def three_visits(n, seed=0):
    """Half of the subjects lack the first row, and some others the second. ``absent`` marks those
    rows, which are still here."""
    rng, data = np.random.default_rng(seed), rows_of(n, [0.0, 1.0, 2.0])
    data["y"] = data["t"] + rng.multivariate_normal(np.zeros(3), SIGMA, n).ravel()
    late, skips = data["id"] % 2 == 1, data["id"] % 6 == 0
    return data.assign(absent=(late & (data["t"] == 0)) | (skips & (data["t"] == 1)))


def fading(rng, n, times, rho):
    """(rows,) With variance one, and the correlation rho ** (time apart)."""
    correlation = rho ** np.abs(times[:, None] - times)
    return (rng.normal(size=(n, len(times))) @ np.linalg.cholesky(correlation).T).ravel()


def uneven_visits(n, rho=0.9, seed=0, times=UNEVEN):
    rng, data = np.random.default_rng(seed), rows_of(n, times)
    data["x"] = rng.normal(size=len(data))
    return data.assign(y=1 + 0.5 * data["x"] + fading(rng, n, times, rho))


def uneven_counts(n, rho=0.9, seed=0):
    rng, data = np.random.default_rng(seed), rows_of(n, UNEVEN)
    x = rng.normal(size=n)
    mean = np.exp(1 + 0.3 * x + rng.normal(0, 0.4, n))
    counts = [rng.poisson(mean)]
    for kept in rho ** np.diff(UNEVEN):
        counts.append(rng.binomial(counts[-1], kept) + rng.poisson(mean * (1 - kept)))
    return data.assign(x=x.repeat(len(UNEVEN)), y=np.transpose(counts).ravel())


def stays(n, seed=0):
    """``start`` and ``end`` are days, about 250 apart. `as_dates` makes dates of them."""
    rng, data = np.random.default_rng(seed), rows_of(n, [0.0, 1.0, 2.0])
    data["start"] = rng.integers(0, 60, len(data)) + 100.0 * data["t"]
    data["end"] = data["start"] + rng.integers(200, 300, len(data))
    days = data["end"] - data["start"]
    data["y"] = 1 + 0.02 * days + rng.normal(size=n).repeat(3) + rng.normal(size=len(data))
    return data.assign(events=rng.poisson(0.01 * days))


def as_dates(data, names=("start", "end")):
    return data.assign(**{x: DAY_ZERO + pd.to_timedelta(data[x], unit="D") for x in names})


def delayed_effect(n, seed=0):
    """The response follows the last visit's ``x``, with a slope of one."""
    rng, data = np.random.default_rng(seed), rows_of(n, np.arange(4.0))
    data["x"] = rng.normal(size=len(data))
    last = data.groupby("id")["x"].shift().fillna(0)
    return data.assign(y=last + rng.normal(size=n).repeat(4) + rng.normal(size=len(data)))
