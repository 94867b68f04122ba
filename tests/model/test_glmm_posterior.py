import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import bayes_me as bme
from bayes_me.studies import simulate_glmm
from tests.helpers import (
    cattle,
    glmm,
    ignoring,
    largest,
    mcem,
    noisy_panel,
    ohio,
    read_data,
    short_nuts,
)
from tests.oracles.mixed import Covariate, effect_cov, given_records

pytestmark = pytest.mark.slow


def test_latent_draws_are_kept_on_request_and_follow_their_conditional_law():
    data = noisy_panel(8).sample(frac=1, random_state=0).assign(id=lambda d: d["id"] + 100)
    p = {"w": 1.0, "z": 0.5, "var_subject": 1, "var_residual": 0.5, "exposure[w|Intercept]": 1}
    p |= {"exposure_between[w]": 1, "exposure_within[w]": 1}
    errors = {"w": bme.Classical(sd=0.6, exposure="1")}
    model = glmm(data, errors=errors, fixed=p, priors={"Intercept": pm.Normal.dist(1, 1e-3)})
    assert "true_value" not in short_nuts(model, draws=10, tune=10).idata.posterior
    posterior = short_nuts(model, keep_latent=True, draws=1000).idata.posterior

    rows = data.assign(row=range(len(data))).query("id == 103")
    covariates = [Covariate("w", ["w"], exposure=["Intercept"])]
    _, mean, cov = given_records(rows, covariates, p | {"error_var[w]": 0.36})
    precision = np.linalg.inv(cov + effect_cov(rows, p) + 0.5 * np.eye(3))
    pulled = precision @ (rows["y"] - 1 - mean - 0.5 * rows["z"])
    draws = posterior["true_value"].sel(covariate="w", row=rows["row"].to_numpy())
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), mean + cov @ pulled, atol=0.05)
    np.testing.assert_allclose(
        draws.var(["chain", "draw"]), np.diag(cov - cov @ precision @ cov), 0.2
    )
    effect = posterior["subject_effect"].sel(subject=103)
    assert float(effect.mean()) == pytest.approx(pulled.sum(), abs=0.06)


def confounded(n_subjects, seed):
    """corr(x, z) = 0.7, a reliability of 0.5, and no effect of z."""
    rng, shape = np.random.default_rng(seed), (n_subjects, 4)
    z, rest = (rng.normal(size=(2, n_subjects, 1)) + rng.normal(size=(2, *shape))) / np.sqrt(2)
    x = 0.7 * z + np.sqrt(1 - 0.49) * rest
    y = rng.binomial(1, expit(x + rng.normal(size=(n_subjects, 1))))
    columns = {"y": y, "w": x + rng.normal(size=shape), "z": z}
    columns |= dict(zip(["id", "t"], np.indices(shape), strict=True))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def test_error_in_a_confounder_invents_an_effect_and_the_correction_removes_it():
    errors = {"w": bme.Classical(reliability=0.5)}
    model = glmm(confounded(600, 0), family="bernoulli", errors=errors)
    assert mcem(model.naive(), tol=0.1).summary().loc["z", "z"] > 4
    for fit in (mcem(model, tol=0.1), short_nuts(model, draws=150, tune=120)):
        table = fit.summary(0.99)
        assert table.loc["z", "lower"] < 0 < table.loc["z", "upper"]
        assert table.loc["w", "lower"] < 1 < table.loc["w", "upper"]


def test_a_posterior_that_piles_up_at_zero_or_follows_its_prior_warns():
    data = noisy_panel(60, 4).assign(y=np.tile([0, 1, 1, 0], 60), flag=lambda d: d.index % 16 == 1)
    with ignoring(bme.IdentificationWarning):
        messages = " ".join(short_nuts(glmm(data, "y ~ flag", family="bernoulli")).warnings)
    assert "'var_subject' piles up at its lower limit" in messages
    assert "say little about 'flag'. The posterior" in messages


@pytest.mark.parametrize("make", [cattle, ohio])
def test_default_nuts_agrees_with_the_maximum_on_real_data(make):
    best, posterior = mcem(make()).summary(), make().fit(seed=1, progress=False).summary()
    assert largest((posterior["estimate"] - best["estimate"]) / best["se"]) < 0.3
    np.testing.assert_allclose(posterior["se"], best["se"], rtol=0.15)


@pytest.mark.long
def test_default_nuts_converges_on_the_papers_design_and_warns_about_the_scale():
    with pytest.warns(bme.IdentificationWarning) as caught:
        fit = simulate_glmm(seed=1).model().fit(seed=1, progress=False)
    assert fit.converged
    assert any("'innovation[Intercept]'" in str(warning.message) for warning in caught)


def test_with_the_scale_fixed_mcem_recovers_the_truth_and_the_naive_fit_does_not():
    study = simulate_glmm(2000, seed=1)
    model = study.model(fixed=study.truth.filter(like="innovation").to_dict())
    names = study.truth.index[:6]

    def gaps(fit):
        return ((fit.summary()["estimate"] - study.truth) / fit.summary()["se"])[names]

    assert largest(gaps(mcem(model, tol=0.1))) < 3
    assert gaps(mcem(model.naive(), tol=0.1))["w"] < -8


@pytest.mark.long
def test_framingham_determines_averaged_effects_but_not_their_conditional_scale():
    covariance = bme.Cholesky(garp="0 + I(step == 1) + I(step == 1):ihd", innovation="1 + ihd")
    model = bme.GLMM(
        "hypertension ~ BMI + AGE + ihd", read_data("framingham"), subject="RANDID", time="PERIOD",
        family="bernoulli", errors={"BMI": bme.Classical(level="subject")}, covariance=covariance,
    )  # fmt: skip
    with pytest.warns(bme.IdentificationWarning, match=r"'innovation\[Intercept\]'"):
        fit = mcem(model, tol=0.1)
    assert fit.converged
    assert fit.summary().loc["error_var[BMI]", "estimate"] == pytest.approx(2.06, abs=0.01)
    assert fit.reliability().loc["BMI", "estimate"] == pytest.approx(0.88, abs=0.005)
    averaged = fit.population_averaged()
    assert (averaged["se"] < 0.4 * averaged["estimate"].abs()).all()
