"""Each family and covariance against quadrature, and against the plain PyMC model."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import bayes_me as bme
from bayes_me import Cholesky, Classical, RandomIntercept
from tests.helpers import (
    assert_same_posterior,
    estimates,
    glmm,
    ignoring,
    largest,
    mcem,
    noisy_panel,
    short_nuts,
)
from tests.oracles.mixed import Covariate, effect_cov, given_records, integrate, newton_check

pytestmark = pytest.mark.slow

OPTIONS = {
    "bernoulli": {},
    "binomial": {"trials": "n"},
    "poisson": {"offset": "np.log(n)"},
    "negative_binomial": {"offset": "np.log(n)"},
}


def responses(family, n_subjects, n_visits, seed=0):
    data, rng = noisy_panel(n_subjects, n_visits, seed), np.random.default_rng(seed)
    n, linear = rng.integers(1, 9, len(data)), (data["y"] - 2) / 2
    y = {
        "bernoulli": rng.binomial(1, expit(2 * linear)),
        "binomial": rng.binomial(n, expit(linear)),
        "poisson": rng.poisson(n * np.exp(linear / 2)),
        "negative_binomial": rng.poisson(n * np.exp(linear / 2) * rng.gamma(2, 0.5, len(n))),
        "gaussian": data["y"],
    }[family]
    return data.assign(n=n, y=np.where(data.index % 17 == 3, np.nan, y))


def response_logp(family, rows, linear, p):
    y, n = rows["y"].to_numpy()[:, None], rows["n"].to_numpy()[:, None]
    if family in ("bernoulli", "binomial"):
        logp = stats.binom.logpmf(y, n if family == "binomial" else 1, expit(linear))
    elif family == "poisson":
        logp = stats.poisson.logpmf(y, n * np.exp(linear))
    else:
        logp = stats.nbinom.logpmf(
            y, 1 / p["dispersion"], 1 / (1 + p["dispersion"] * n * np.exp(linear))
        )
    return np.nansum(logp, axis=0)


def quadrature_loglik(family, data, p, covariates=(), n_nodes=40):
    total = 0.0
    for _, rows in data.groupby("id"):
        logp, mean, cov = 0, rows["w"].to_numpy(), 0
        if covariates:
            logp, mean, cov = given_records(rows, covariates, p)
        centre = p["Intercept"] + p["w"] * mean + p["z"] * rows["z"].to_numpy()
        spread = p["w"] ** 2 * cov + effect_cov(rows, p)
        conditional = lambda linear, rows=rows: response_logp(family, rows, linear, p)  # noqa: E731
        total += logp + integrate(conditional, centre, spread, n_nodes)
    return total


@pytest.mark.parametrize("family", OPTIONS)
def test_without_latent_values_it_is_a_glm(family):
    data = responses(family, 80, 3).dropna(subset="y")
    with ignoring(bme.SpecificationWarning):  # the counts are overdispersed
        fit = mcem(glmm(data, family=family, covariance=None, **OPTIONS[family]))
    design, offset = sm.add_constant(data[["w", "z"]]), np.log(data["n"])
    expected = {
        "bernoulli": lambda: sm.Logit(data["y"], design),
        "binomial": lambda: sm.GLM(
            np.c_[data["y"], data["n"] - data["y"]], design, sm.families.Binomial()
        ),
        "poisson": lambda: sm.Poisson(data["y"], design, offset=offset),
        "negative_binomial": lambda: sm.NegativeBinomial(data["y"], design, offset=offset),
    }[family]().fit(disp=0, tol=1e-10, method="newton")
    np.testing.assert_allclose(fit.summary()["estimate"], expected.params, rtol=1e-5)
    np.testing.assert_allclose(fit.summary()["se"], expected.bse, rtol=1e-4)
    assert fit.aic == pytest.approx(expected.aic, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "covariance", "corrected"),
    [
        ("bernoulli", RandomIntercept(), True),
        ("binomial", Cholesky(), False),
        ("poisson", Cholesky(), True),
        ("negative_binomial", RandomIntercept(), False),
    ],
)
def test_the_likelihood_equals_quadrature(family, covariance, corrected):
    data = responses(family, 120, 2)
    errors = {"w": Classical(sd=0.6)} if corrected else None
    model = glmm(data, family=family, covariance=covariance, errors=errors, **OPTIONS[family])
    with ignoring(bme.IdentificationWarning):  # two visits say little about a GARP
        fit = mcem(model)
    covariates = [Covariate("w", ["w"])] if corrected else []
    expected = quadrature_loglik(family, data, estimates(fit), covariates, 50)
    assert fit.loglik == pytest.approx(expected, abs=4 * fit.loglik_mcse + 1e-3)
    assert fit.loglik_mcse <= 0.1


def test_the_reported_monte_carlo_error_is_the_real_one():
    data = responses("bernoulli", 70, 4)
    model = glmm(data, family="bernoulli")
    best = mcem(model, tol=0.001)
    table, names = best.summary(), list(best.summary().index)
    step, se = newton_check(
        lambda p: quadrature_loglik("bernoulli", data, p), estimates(best), names, table["se"]
    )
    np.testing.assert_allclose(table["se"], se, rtol=0.01)
    exact = table["estimate"] + step * table["se"]
    np.testing.assert_array_less(np.abs(step), 0.004)
    runs = [mcem(model, seed=seed, tol=0.5).summary() for seed in range(12)]
    ratios = np.array([(run["estimate"] - exact) / run["mcse"] for run in runs])
    assert 0.6 < np.sqrt(np.mean(ratios**2)) < 1.5


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_powers_and_products_are_built_from_the_truth(family):
    data = responses(family, 70, 2).dropna(subset="y")
    data = data.assign(
        r=data["r_once"] - 20 + data["w"] - data["x"], v=data.groupby("id")["w"].transform("mean")
    )
    errors = {"r": Classical(level="subject"), "v": Classical(level="subject", sd=0.3)}
    is_normal = family == "gaussian"
    model = glmm(
        data, "y ~ r * v + I(r**2) + z", family=family, errors=errors,
        covariance=Cholesky() if is_normal else None, **OPTIONS.get(family, {}),
    )  # fmt: skip
    p = estimates(fit := mcem(model))
    covariates = [Covariate(name, [name], per_subject=True) for name in errors]
    total = 0.0
    for _, rows in data.assign(v=data["v"].where(~data["id"].duplicated())).groupby("id"):
        logp, mean, cov = given_records(rows, covariates, p)

        def conditional(truth, rows=rows):
            r, v = np.split(truth, 2)
            linear = p["Intercept"] + p["z"] * rows[["z"]].to_numpy() + p["v"] * v
            linear += r * (p["r"] + p["r:v"] * v + p["I(r ** 2)"] * r)
            if not is_normal:
                return response_logp(family, rows, linear, p)
            return stats.multivariate_normal.logpdf(linear.T, rows["y"], effect_cov(rows, p))

        total += logp + integrate(conditional, mean, cov, 50)
    assert fit.loglik == pytest.approx(total, abs=4 * fit.loglik_mcse + 1e-3)


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize(
    ("family", "covariance"),
    [
        ("binomial", Cholesky()),
        ("poisson", RandomIntercept()),
        ("negative_binomial", None),
        ("gaussian", Cholesky()),
        ("gaussian", RandomIntercept()),
    ],
)
def test_nuts_samples_the_posterior_of_the_pymc_model(family, covariance):
    """Integrate the plain model's latent values by brute force, at the same parameters."""
    data = responses(family, 5, 2).drop(index=0)
    errors = {"w": Classical(sd=0.3, correlation=0.2, exposure="1")}
    model = glmm(
        data,
        "y ~ w + I(w**2)" if family == "binomial" else "y ~ w",
        family=family,
        errors=errors,
        covariance=covariance,
        **OPTIONS.get(family, {}),
    )
    assert_same_posterior(model)


def test_large_effects_behind_binary_responses_equal_quadrature():
    """These go through the truncated normals, at a scale where normal sites do badly."""
    data, errors = responses("bernoulli", 120, 2), {"w": Classical(sd=0.6)}
    fixed = {"innovation[Intercept]": 2.5, "garp[I(step == 1)]": 0.7}
    model = glmm(data, family="bernoulli", covariance=Cholesky(), errors=errors, fixed=fixed)
    fit = mcem(model)
    expected = quadrature_loglik("bernoulli", data, estimates(fit), [Covariate("w", ["w"])], 100)
    assert fit.loglik == pytest.approx(expected, abs=4 * fit.loglik_mcse)
    posterior, best = short_nuts(model).summary()[:3], fit.summary()[:3]
    assert largest((posterior["estimate"] - best["estimate"]) / best["se"]) < 0.5
