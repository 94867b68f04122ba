"""Subjects who leave may be given blank rows, or no rows. No estimate may tell which."""

import numpy as np
import pytest
from scipy.special import expit

import bayes_me as bme
from tests.helpers import (
    MISREAD,
    NOISY,
    ignoring,
    largest,
    mixed_errors_panel,
    quietly,
    short_nuts,
)
from tests.leaving import after_leaving

BOTH = {"w": NOISY, "v": MISREAD}
OF_SUBJECT = {"w": bme.Classical(level="subject")}
DRIFTING = {"w": bme.Classical(sd=0.5, drift=True)}
#: The model, the kind of response, the formula and the other arguments.
CASES = {
    "level": (bme.GLMM, "gaussian", "y ~ w + z + t", {"errors": OF_SUBJECT}),
    "lag": (bme.GLMM, "gaussian", "y ~ w + lag(w) + lag(z)", {"errors": {"w": NOISY}}),
    "reliability": (
        bme.GLMM, "gaussian", "y ~ w + bs(t, df=4)",
        {"errors": {"w": bme.Classical(reliability=0.8)}},
    ),
    "drift": (
        bme.GLMM, "gaussian", "y ~ w + t",
        {"errors": DRIFTING, "covariance": bme.Autoregressive()},
    ),
    "cholesky": (
        bme.GLMM, "gaussian", "y ~ w + z", {"errors": {"w": NOISY}, "covariance": bme.Cholesky()},
    ),
    "slopes": (bme.GLMM, "gaussian", "y ~ w + t + (1 + t | id)", {"errors": {"w": NOISY}}),
    "binary": (bme.GLMM, "bernoulli", "y ~ w + t", {"errors": {"w": NOISY}, "family": "bernoulli"}),
    "rowwise": (bme.GLMM, "gaussian", "y ~ v + z + t", {"errors": {"v": MISREAD}}),
    "joint": (bme.GLMM, "gaussian", "y ~ w + v + t", {"errors": BOTH, "likelihood": "joint"}),
    "counts": (bme.PoissonAR, "counts", "y ~ w + z + t", {"errors": {"w": NOISY}}),
    "ordinal": (bme.Ordinal, "ordinal", "y ~ v + z + t", {"errors": {"v": MISREAD}}),
}  # fmt: skip


def models(case, blank_covariates):
    """With absent rows, and with blank ones in shuffled order."""
    model, kind, formula, options = CASES[case]
    data, rng = mixed_errors_panel(150, 5, seed=3, kind=kind), np.random.default_rng(0)
    data["y"] = data["y"].astype(float)
    has_left = after_leaving(data, expit(data["y"] - data["y"].mean() - 1.5), rng)
    columns = ["y", "w", "v", *["z"] * blank_covariates]
    blank = data.assign(**{name: data[name].mask(has_left) for name in columns})
    tables = data[~has_left].astype({"v": float}), blank.sample(frac=1, random_state=rng)
    with ignoring(bme.BayesMeWarning):
        return [model(formula, table, subject="id", time="t", **options) for table in tables]


LIKELIHOODS = ["mcem", "corrected", "calibration"]
QUICK = [("level", "mcem"), ("lag", "corrected"), ("counts", "gql"), ("ordinal", "gee2")]
EVERY = [
    *((case, method) for case in list(CASES)[:7] for method in LIKELIHOODS),
    *((case, method) for case in ("rowwise", "joint") for method in LIKELIHOODS[:2]),
    *(("counts", method) for method in ("mcem", "calibration")),
]
#: MCEM draws a value for each row here, so other rows mean other draws.
SIMULATED = [("binary", "mcem"), ("joint", "mcem"), ("counts", "mcem")]


@pytest.mark.parametrize(
    ("case", "method"),
    [*QUICK, *(pytest.param(*x, marks=pytest.mark.slow) for x in EVERY if x not in QUICK)],
)
def test_the_estimates_are_the_same(case, method):
    absent, blank = (quietly(model, method).summary() for model in models(case, case == "cholesky"))
    assert list(absent.index) == list(blank.index)
    absent, blank = absent[absent["se"] > 0], blank[absent["se"] > 0]
    # MCEM stops when its Monte Carlo error is a twentieth of a standard error.
    tolerance = 0.2 if (case, method) in SIMULATED else 1e-4
    assert largest((absent["estimate"] - blank["estimate"]) / absent["se"]) < tolerance
    assert largest(blank["se"] / absent["se"] - 1) < tolerance / 4


@pytest.mark.slow
@pytest.mark.parametrize("case", ["level", "counts", "ordinal"])
def test_the_posteriors_are_the_same(case):
    with ignoring(bme.BayesMeWarning):
        absent, blank = (short_nuts(model).summary() for model in models(case, False))
    assert list(absent.index) == list(blank.index)
    error = np.hypot(absent["mcse"], blank["mcse"])[absent["se"] > 0]
    assert largest((absent["estimate"] - blank["estimate"])[error.index] / error) < 4
