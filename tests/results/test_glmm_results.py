import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import bayes_me as bme
from bayes_me.studies import simulate_glmm
from tests.helpers import estimates, glmm, largest, mcem, noisy_panel, ohio, short_nuts
from tests.oracles.mixed import normal_grid

ERRORS = {"w": bme.Classical(sd=0.6)}


@pytest.fixture(scope="module")
def proposed():
    return simulate_glmm(150, 3, family="gaussian", seed=0).model()


@pytest.fixture(scope="module")
def fits(proposed):
    return {"mcem": mcem(proposed), "nuts": short_nuts(proposed)}


def test_the_papers_three_analyses_differ_in_covariance_and_errors(proposed):
    stated = proposed.replace(
        fixed={"innovation[Intercept]": 0.1, "exposure_between[w]": 1, "z": 2}
    )
    naive_2 = stated.replace(covariance=bme.RandomIntercept())
    naive_1 = naive_2.naive()
    assert dict(naive_2.fixed) == {"exposure_between[w]": 1, "z": 2}
    assert (dict(naive_1.fixed), naive_1.errors, naive_1.covariance) == (
        {"z": 2},
        {},
        naive_2.covariance,
    )
    with pytest.raises(bme.SpecificationError, match="Did you mean 'covariance'"):
        proposed.replace(covarience=None)


def test_the_matrices_follow_from_the_parameters(fits):
    p, found = estimates(fits["mcem"]), fits["mcem"].covariance_matrices({"group": 1})
    names = ["garp[I(step == 1)]", "garp[I(step == 1):group]"]
    phi, d = sum(map(p.get, names)), np.exp(p["innovation[Intercept]"] + p["innovation[group]"])
    t, sigma = found.T["estimate"].to_numpy(), found.Sigma["estimate"].to_numpy()
    assert list(found.T.index) == list(found.T["se"].columns) == [1, 2, 3]
    np.testing.assert_allclose(t, np.eye(3) - phi * np.eye(3, k=-1))
    np.testing.assert_allclose(found.D["estimate"], d * np.eye(3))
    np.testing.assert_allclose(t @ sigma @ t.T, d * np.eye(3), atol=1e-12)
    assert found.correlation["estimate"].loc[1, 2] == pytest.approx(phi / np.sqrt(1 + phi**2))
    se = np.sqrt(fits["mcem"].cov.loc[names, names].to_numpy().sum())
    np.testing.assert_allclose(found.T["se"], se * np.eye(3, k=-1), rtol=1e-4)


def test_posterior_matrices_are_summaries_of_the_draws(fits):
    found = fits["nuts"].covariance_matrices(pd.DataFrame({"visit": [4, 9], "group": 0}))
    draws = np.exp(fits["nuts"].idata.posterior["innovation"].sel(innovation_term="Intercept"))
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(found.Sigma.loc[4, (slice(None), 4)], expected)


@pytest.mark.parametrize(
    ("visits", "message"),
    [
        (None, "depends on 'group'"),
        ({"group": 1, "visit": [2, 1]}, "in order of time"),
        ([0, 1], "must be a DataFrame"),
        ({"group": 1, "vist": 2}, "Did you mean 'visit'"),
    ],
)
def test_visits_that_do_not_describe_a_subject_are_refused(fits, visits, message):
    with pytest.raises(bme.DataError, match=message):
        fits["mcem"].covariance_matrices(visits)


def test_nuts_agrees_with_the_maximum_on_a_closed_form(fits):
    best, posterior = (fit.summary().query("se != 0") for fit in fits.values())
    assert largest((posterior["estimate"] - best["estimate"]) / best["se"]) < 0.5
    np.testing.assert_allclose(posterior["se"], best["se"], rtol=0.25)


def test_an_identity_link_needs_no_averaging_and_has_no_ratios(fits):
    for fit in fits.values():
        averaged = fit.population_averaged()
        np.testing.assert_allclose(averaged, fit.summary().iloc[:4, :4], rtol=1e-6)
        with pytest.raises(bme.SpecificationError, match="not log odds ratios"):
            fit.odds_ratios()


def test_population_averaged_effects_are_a_glms_fit_to_the_marginal_means():
    model = ohio()
    p, data = estimates(fit := mcem(model)), model.prepared.source
    points, log_weights = normal_grid(1, 80)
    linear = p["Intercept"] + p["age"] * data["age"] + p["smoke"] * data["smoke"]
    means = expit(linear.to_numpy()[:, None] + np.sqrt(p["var_subject"]) * points) @ np.exp(
        log_weights
    )
    design = sm.add_constant(data[["age", "smoke"]])
    averaged = fit.population_averaged()
    np.testing.assert_allclose(
        averaged["estimate"], sm.GLM(means, design, sm.families.Binomial()).fit().params, rtol=1e-4
    )
    gee = sm.GEE(data["resp"], design, data["id"], family=sm.families.Binomial()).fit()
    np.testing.assert_allclose(averaged["se"], gee.bse, rtol=0.05)

    ratios = fit.odds_ratios()
    assert list(ratios.index) == ["age", "smoke"]
    assert ratios.loc["smoke", "se"] == pytest.approx(
        np.exp(p["smoke"]) * fit.summary()["se"]["smoke"]
    )
    np.testing.assert_allclose(
        fit.covariance_matrices().Sigma["estimate"], np.full((4, 4), p["var_subject"])
    )


def test_a_log_link_shifts_only_the_intercept_under_a_random_intercept():
    data = simulate_glmm(80, 3, family="poisson", coefficients=(0, 0.3, 0.3, 0), seed=0).data
    with pytest.warns(bme.SpecificationWarning, match="vary more"):  # each row has an effect
        p = estimates(fit := mcem(glmm(data, time="visit", family="poisson")))
    expected = [p["Intercept"] + p["var_subject"] / 2, p["w"], p["z"]]
    np.testing.assert_allclose(fit.population_averaged()["estimate"], expected)
    np.testing.assert_allclose(fit.rate_ratios()["estimate"], np.exp(expected[1:]))


def test_aic_is_compared_on_a_footing_that_the_fits_share():
    data = noisy_panel()
    model = glmm(data, errors=ERRORS)
    corrected, naive = mcem(model), mcem(model.naive())
    table = bme.compare({"corrected": corrected, "naive": naive}).aic()
    assert (table["basis"] == "response given readings").all()
    assert table["parameters"].tolist() == [5, 5]
    assert table.loc["naive", "aic"] == naive.aic
    assert abs(table["aic"].diff().iloc[1]) < 20 < 400 < corrected.aic - naive.aic

    other = mcem(model.replace(covariance=None))
    assert bme.compare({"a": corrected, "b": other}).aic()["aic"].tolist() == [
        corrected.aic,
        other.aic,
    ]
    with pytest.raises(bme.SpecificationError, match="different responses or rows"):
        bme.compare({"all": naive, "fewer": mcem(glmm(data[3:]))}).aic()


def test_intervals_of_variances_and_shares_stay_in_their_range():
    table = mcem(glmm(noisy_panel(12), errors=ERRORS)).summary(0.999999)
    assert (table.loc[["var_subject", "reliability[w]", "exposure_between[w]"], "lower"] >= 0).all()
    assert table.loc["reliability[w]", "upper"] < 1


@pytest.mark.parametrize("labels", [[1, 2, 3], ["a", "b", "c"]], ids=["numbers", "text"])
def test_categories_keep_their_labels_in_the_matrices(labels):
    data = noisy_panel().assign(kind=lambda d: pd.Categorical(np.array(labels)[d["id"] % 3]))
    data["t"] = pd.Categorical(data["t"], ordered=True)
    p = estimates(fit := mcem(glmm(data, covariance=bme.Cholesky(innovation="kind + t"))))
    logs = p["innovation[Intercept]"] + p[f"innovation[kind[T.{labels[2]}]]"]
    expected = np.exp(logs + np.array([0, p["innovation[t[T.1]]"], p["innovation[t[T.2]]"]]))
    found = fit.covariance_matrices({"kind": labels[2]}).D["estimate"]
    np.testing.assert_allclose(np.diag(found), expected)
    for visits in ({"kind": 0}, {"kind": labels[0], "t": [0, 7]}):
        with pytest.raises(bme.DataError, match="but the categories of"):
            fit.covariance_matrices(visits)


def test_dates_keep_their_origin_and_terms_of_whole_columns_are_refused():
    days = pd.date_range("2020-01-05", periods=3, freq="10D")
    data = noisy_panel().assign(t=lambda d: days[d["t"]])
    p = estimates(fit := mcem(glmm(data, covariance=bme.Cholesky(innovation="t"))))
    found = fit.covariance_matrices({"t": pd.to_datetime(["2020-01-01", "2020-01-07"])})
    expected = p["innovation[Intercept]"] + p["innovation[t]"] * np.array([-4, 2])
    np.testing.assert_allclose(np.diag(found.D["estimate"]), np.exp(expected))
    with pytest.raises(bme.DataError, match="Give the same kind"):
        fit.covariance_matrices({"t": [0, 1]})
    centred = mcem(glmm(data, covariance=bme.Cholesky(innovation="I(t - t.mean())")))
    with pytest.raises(bme.SpecificationError, match=r"uses other rows.*center\(\)"):
        centred.covariance_matrices()
