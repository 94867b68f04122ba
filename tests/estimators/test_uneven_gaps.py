"""A correlation that fades between the yearly visits, and shows only at those a week apart."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import bayes_me as bme
from tests.helpers import ignoring, mcem, short_nuts
from tests.time_studies import UNEVEN, fading, rows_of, uneven_counts, uneven_visits

#: nlme: gls(y ~ x, correlation = corCAR1(form = ~ t | id), method = "ML") on uneven_visits(200),
#: with its interval, and the log-likelihood of gls(y ~ x, method = "ML").
RHO, LOWER, UPPER, LOGLIK, INDEPENDENT = 0.8762805, 0.837867, 0.906607, -1412.79445, -1431.18609
DATA = uneven_visits(200)


def serial(data=DATA, **options):
    covariance = bme.Autoregressive()
    return bme.GLMM("y ~ x", data, subject="id", time="t", covariance=covariance, **options)


def counts(**options):
    return bme.PoissonAR("y ~ x", uneven_counts(300), subject="id", time="t", **options)


@pytest.fixture(scope="module")
def fit():
    return mcem(serial())


def test_rho_is_that_of_nlme(fit):
    found = fit.summary().loc["rho", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, [RHO, LOWER, UPPER], atol=2e-4)
    assert fit.loglik == pytest.approx(LOGLIK, abs=1e-3)
    week = fit.covariance_matrices().correlation["estimate"].iloc[0, 1]
    assert week == pytest.approx(RHO**7, rel=1e-3)


def test_a_rho_of_zero_is_independence(fit):
    independent = mcem(serial(fixed={"rho": 0}))
    assert independent.loglik == pytest.approx(INDEPENDENT, abs=1e-3)
    test = bme.compare({"independent": independent, "serial": fit}).lrt()
    assert test["statistic"].iloc[0] == pytest.approx(2 * (LOGLIK - INDEPENDENT), abs=0.01)
    close = independent.covariance_matrices({"t": [0, 0.001]}).correlation["estimate"]
    assert close.iloc[0, 1] == 0


def test_a_fixed_rho_has_its_own_likelihood():
    fit = mcem(serial(fixed={"rho": 0.8, "var_serial": 1, "Intercept": 1}))
    residuals = (DATA["y"] - 1 - fit.summary().loc["x", "estimate"] * DATA["x"]).to_numpy()
    law = multivariate_normal(cov=0.8 ** np.abs(UNEVEN[:, None] - UNEVEN))
    assert fit.loglik == pytest.approx(law.logpdf(residuals.reshape(-1, 5)).sum())


@pytest.mark.parametrize("per_day", [1 / 365, 86_400, 86_400e6])
def test_the_unit_of_time_changes_nothing_but_that_of_rho(fit, per_day):
    with ignoring(bme.SpecificationWarning):
        other = mcem(serial(DATA.assign(t=DATA["t"] * per_day)))
    rho, se = other.summary().loc["rho", ["estimate", "se"]]
    assert np.log(rho) * per_day == pytest.approx(np.log(RHO), rel=1e-3)
    assert se / rho * per_day == pytest.approx(fit.summary().loc["rho", "se"] / RHO, rel=1e-2)
    assert any("too near 1" in message for message in other.warnings) == (per_day > 1e9)


def test_a_rho_that_underflows_is_reported():
    data = DATA.assign(t=DATA["t"].replace({7: 0.3}) / 365)
    with pytest.warns(bme.BayesMeWarning) as caught:
        mcem(serial(data))
    assert any("too near 0" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_prior_leaves_room_for_it():
    found = short_nuts(serial()).summary().loc["rho"]
    assert abs(found["estimate"] - RHO) < 0.5 * found["se"] < 0.012


@pytest.mark.parametrize("method", ["gql", pytest.param("mcem", marks=pytest.mark.slow)])
def test_counts_that_survive_only_the_short_gap(method):
    found = counts().fit(method, seed=0, progress=False).summary().loc["rho"]
    assert abs(found["estimate"] - 0.9) < 3 * found["se"] < 0.06


def test_gql_holds_rho_where_it_is_fixed():
    free = counts().fit("gql", progress=False).summary()["estimate"]
    assert free["rho"] > 0.8
    held = counts(fixed={"rho": free["rho"]}).fit("gql", progress=False).summary()["estimate"]
    np.testing.assert_allclose(held, free, rtol=1e-4)


def test_a_truth_that_drifts_within_weeks():
    rng, data = np.random.default_rng(0), rows_of(300, UNEVEN)
    x = rng.normal(size=300).repeat(5) + fading(rng, 300, UNEVEN, 0.9)
    noise = rng.normal(size=(2, len(x)))
    data = data.assign(w=x + 0.5 * noise[0], y=x + rng.normal(size=300).repeat(5) + noise[1])
    errors = {"w": bme.Classical(sd=0.5, drift=True)}
    with pytest.warns(bme.SpecificationWarning, match="no serial covariance"):
        fit = mcem(bme.GLMM("y ~ w", data, subject="id", time="t", errors=errors))
    found = fit.summary().loc["exposure_rho[w]"]
    assert abs(found["estimate"] - 0.9) < 3 * found["se"] < 0.08
