"""Laplace's approximation is taken at the true mode of the groups' effects."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_me as bme
from tests.helpers import estimates, quietly

CLINICS, EACH = 6, 60


def test_a_clinics_slope_also_learns_from_the_spread_of_its_responses():
    """A steeper slope on a poorly read covariate makes the responses vary more given the readings.
    A tangent to the predictor misses that, and here it is much of what the data say."""
    rng, shape = np.random.default_rng(0), (CLINICS, EACH)
    x = rng.normal(size=shape)
    w = x + rng.normal(size=shape)
    y = (1 + rng.normal(0, 0.5, (CLINICS, 1))) * x + rng.normal(0, 0.5, shape)
    clinic = np.indices(shape)[0]
    data = pd.DataFrame({"clinic": clinic.ravel(), "w": w.ravel(), "y": y.ravel()})
    model = bme.GLMM(
        "y ~ w + (0 + w | clinic)",
        data.reset_index(names="id"),
        subject="id",
        covariance=None,
        errors={"w": bme.Classical(sd=1)},
        fixed={"Intercept": 0, "w": 1, "var_clinic[w]": 0.25, "var_residual": 0.25},
    )
    fit = quietly(model, "mcem")
    found, shifts = estimates(fit), np.linspace(-1.5, 1.5, 601)
    assert found["exposure_clinic[w]"] < 0.01  # so the truth has one law in all clinics

    # Given its clinic's slope and its reading, a response is normal.
    slope = 1 + shifts[:, None, None]
    mean, variance = found["exposure[w|Intercept]"], found["exposure_between[w]"]
    reliability = variance / (variance + 1)
    expected = slope * (mean + reliability * (w - mean))
    rows = norm.logpdf(y, expected, np.sqrt(0.25 + slope**2 * reliability))
    modes = shifts[np.argmax(rows.sum(axis=-1) + norm.logpdf(shifts, 0, 0.5)[:, None], axis=0)]
    effects = fit.random_effects("clinic")["w"]
    assert effects["estimate"].tolist() == pytest.approx(modes, abs=0.02)
