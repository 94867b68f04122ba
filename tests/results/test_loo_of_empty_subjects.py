"""Leaving out a subject who says nothing about the parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import bayes_me as bme
from tests.helpers import short_nuts


def test_a_subject_without_trials_is_left_out_and_one_with_a_fixed_likelihood_is_exact():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(40).repeat(2), "x": rng.normal(size=80), "n": 5})
    data.loc[data["id"] == 3, "n"] = 0
    data.loc[data["id"] == 7, "x"] = 0
    data["y"] = rng.binomial(data["n"], 0.5)
    options = {"subject": "id", "family": "binomial", "trials": "n", "covariance": None}
    fit = short_nuts(bme.GLMM("y ~ 0 + x", data, **options))

    result = fit.loo()
    pointwise = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    assert pointwise["subject"].values.tolist() == [x for x in range(40) if x != 3]
    exact = binom.logpmf(data.loc[data["id"] == 7, "y"], 5, 0.5).sum()
    assert float(pointwise.sel(subject=7)) == pytest.approx(exact, abs=1e-6)
    assert (result.pareto_k < result.good_k).all()
    assert fit.compute_log_likelihood().log_likelihood.sizes["subject"] == 39
