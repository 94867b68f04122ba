"""Truths that drift, and terms that read a subject's other true values, against dense normals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import log_expit

import bayes_me as bme
from bayes_me import Berkson, Calibrated, Cholesky, Classical
from bayes_me.model.names import parameter_names
from tests.helpers import (
    assert_same_posterior,
    drifting_panel,
    glmm,
    graph_at,
    graph_loglik,
    ignoring,
    largest,
    noisy_panel,
    quietly,
    short_nuts,
)
from tests.oracles.mixed import (
    Covariate,
    gaussian_loglik,
    given_records,
    integrate,
    slopes_on_truth,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayes_me.DataWarning")

W, DRIFTING = Covariate("w", ["w"]), Classical(sd=0.6, drift=True)
CASES = {
    "drift": ("w", {"w": DRIFTING}, [W]),
    "lags": ("w + lag(w) + lag(w, 2):z", {"w": Classical(sd=0.6)}, [W]),
    "a lag alone": ("lag(w)", {"w": DRIFTING}, [W]),
    "means, with gaps": (
        "v + subject_mean(v) + cummean(v) + lag(cummean(v))",
        {"v": Classical(sd=0.5, correlation=0.3, drift=True)},
        [Covariate("v", ["v"], correlation=0.3)],
    ),
    "replicates and truths": (
        "true + lag(true)",
        {"true": Classical(replicates=["w", "w_again"], truth="x_seen", drift=True)},
        [Covariate("true", ["w", "w_again"], truth="x_seen")],
    ),
    "Berkson": (
        "assigned + lag(assigned)",
        {"assigned": Berkson(sd=0.6, correlation=0.25)},
        [Covariate("assigned", [], correlation=0.25, berkson=True)],
    ),
    "two drift, one does not, and one is constant": (
        "w_biased + lag(w_biased) + v + w + r",
        {
            "w_biased": Calibrated(intercept=3, slope=2, sd=0.3, drift=True),
            "v": Classical(sd=0.5, drift=True),
            "w": Classical(sd=0.3),
            "r": Classical(level="subject"),
        },
        [
            Covariate("w_biased", ["w_biased"]),
            Covariate("v", ["v"]),
            W,
            Covariate("r", ["r"], per_subject=True),
        ],
    ),
}
COVARIANCES = {
    "intercept": bme.RandomIntercept(),
    "Cholesky": Cholesky(garp="0 + I(step == 1) + I(step == 2)", innovation="1 + z"),
}


@pytest.fixture(scope="module")
def data():
    """Visits are uneven, and some subjects have few."""
    panel = noisy_panel(24, 5)
    panel["t"] = panel["t"] + np.random.default_rng(0).uniform(-0.4, 0.4, len(panel))
    panel.loc[panel.index % 11 == 0, "y"] = np.nan
    return panel.drop(index=[1, 5, 6, 50]).sample(frac=1, random_state=0)


def some_parameters(model):
    rng, names = np.random.default_rng(0), parameter_names(model.prepared)
    values = {
        name: rng.uniform(0.1, 0.3) if "_corr" in name else rng.uniform(0.3, 0.8) for name in names
    }
    return values | {name: 20.0 for name in names if name == "exposure[r|Intercept]"}


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_joint_normal_density(case, covariance, data):
    terms, errors, covariates = CASES[case]
    with ignoring(bme.SpecificationWarning):
        model = glmm(data, f"y ~ {terms} + z", errors=errors, covariance=COVARIANCES[covariance])
    p = some_parameters(model)
    expected = gaussian_loglik(data.sort_values(["id", "t"]), covariates, p)
    assert graph_loglik(graph_at(model, p)) == pytest.approx(expected, abs=1e-3)


def test_a_binary_response_with_drift_and_a_lag_matches_quadrature():
    data = drifting_panel(12, 3).assign(y=lambda d: 1 * (d["y"] > 0))
    model = glmm(data, "y ~ w + lag(w) + z", errors={"w": DRIFTING}, family="bernoulli")
    p, expected = some_parameters(model), 0.0
    for _, rows in data.groupby("id"):
        logp, mean, cov = given_records(rows, [W], p)
        slopes, signs = slopes_on_truth(rows, W, p)[1:], 2 * rows["y"].to_numpy()[1:, None] - 1
        centre = p["Intercept"] + p["z"] * rows["z"].to_numpy()[1:] + slopes @ mean
        spread = slopes @ cov @ slopes.T + p["var_subject"]
        expected += logp + integrate(lambda x, s=signs: log_expit(s * x).sum(0), centre, spread, 30)
    assert graph_loglik(graph_at(model, p)) == pytest.approx(expected, abs=0.01)


def test_a_row_that_lacks_another_covariate_still_lends_its_reading():
    data, errors = drifting_panel(20, 4), {"w": Classical(sd=0.6, exposure="1")}
    lacking = data.index % 7 == 2
    models = [
        glmm(
            data.assign(**{name: data[name].mask(lacking)}),
            "y ~ w + lag(w) + subject_mean(w) + z",
            errors=errors,
        )
        for name in ("z", "y")
    ]
    p = some_parameters(models[0])
    assert graph_loglik(graph_at(models[0], p)) == pytest.approx(
        graph_loglik(graph_at(models[1], p))
    )


@pytest.mark.long
def test_the_corrected_fit_and_a_drifting_truth_recover_a_lag_and_the_naive_fit_does_not():
    truth, data = pd.Series({"w": 1.0, "lag(w)": 0.5}), drifting_panel(2000)
    model = glmm(data, "y ~ w + lag(w) + z", errors={"w": Classical(sd=0.6)})
    fits = {
        "corrected": quietly(model, "corrected"),
        "drift": quietly(model.replace(errors={"w": DRIFTING}), "mcem"),
        "calibration": quietly(model.replace(errors={"w": DRIFTING}), "calibration"),
        "naive": quietly(model.naive(), "mcem"),
    }
    tables = {label: fit.summary().loc[truth.index] for label, fit in fits.items()}
    gaps = {label: largest((x["estimate"] - truth) / x["se"]) for label, x in tables.items()}
    assert gaps.pop("naive") > 10
    assert max(gaps.values()) < 3
    rho = fits["drift"].summary().loc["exposure_rho[w]"]
    assert abs(rho["estimate"] - 0.7) < 3 * rho["se"]


def test_the_unit_of_time_only_changes_the_unit_of_rho():
    data = drifting_panel(60, 5)
    years, months = (
        quietly(glmm(data.assign(t=data["t"] * k), errors={"w": DRIFTING}), "mcem") for k in (1, 12)
    )
    assert months.loglik == pytest.approx(years.loglik)
    rho = [fit.summary().loc["exposure_rho[w]", "estimate"] for fit in (years, months)]
    assert rho[1] ** 12 == pytest.approx(rho[0], rel=1e-4)


def test_a_rho_of_zero_is_no_drift():
    model = glmm(drifting_panel(40, 4), errors={"w": DRIFTING}, fixed={"exposure_rho[w]": 0})
    plain = model.replace(errors={"w": Classical(sd=0.6)})
    assert quietly(model, "mcem").loglik == pytest.approx(quietly(plain, "mcem").loglik)


def test_drift_needs_a_truth_that_changes_and_three_visits():
    with pytest.raises(bme.SpecificationError, match="Keep one"):
        Classical(level="subject", drift=True)
    with pytest.warns(bme.SpecificationWarning, match="No subject has three visits"):
        model = glmm(drifting_panel(40, 2), errors={"w": DRIFTING})
    assert "exposure_rho[w]" not in parameter_names(model.prepared)


@pytest.mark.slow
def test_the_plain_model_has_the_same_posterior_and_draws_readings_that_drift():
    data = drifting_panel(2, 3).assign(y=lambda d: [0, 0, 1, 1, 1, 0])
    assert_same_posterior(glmm(data, "y ~ w + lag(w)", errors={"w": DRIFTING}, family="bernoulli"))
    held = {"exposure_rho[w]": 0.8, "exposure_between[w]": 0, "exposure_within[w]": 1}
    model = glmm(drifting_panel(2000, 3), "y ~ w", errors={"w": DRIFTING}, fixed=held).pymc_model()
    readings = pm.draw(model["true_value_records"], random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.cov(readings.reshape(-1, 3).T)[0], [1.36, 0.8, 0.64], atol=0.13)


@pytest.mark.slow
def test_nuts_agrees_with_maximum_likelihood():
    model = glmm(drifting_panel(150, 5), "y ~ w + lag(w) + z", errors={"w": DRIFTING})
    with ignoring(bme.SpecificationWarning, bme.IdentificationWarning):
        posterior = short_nuts(model).summary()
    maximum = quietly(model, "mcem").summary().loc[["w", "lag(w)", "z"]]
    assert (
        largest((posterior["estimate"][maximum.index] - maximum["estimate"]) / maximum["se"]) < 0.4
    )
