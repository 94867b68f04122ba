"""Ratios of standardised means, and the draws of means and of their contrasts."""

import numpy as np
import pytest
from scipy.special import expit, ndtri

import bayes_me as bme
from tests.helpers import glmm, mixed_errors_panel, model_of, quietly, short_nuts
from tests.results.test_joint_draws import flat, parameters_of, untidy

ARMS = np.array(["c", "a", "b"])


def trial(kind):
    return untidy(mixed_errors_panel(80, kind=kind)).assign(arm=lambda d: ARMS[d["id"] % 3])


def test_a_risk_ratio_has_the_textbook_interval_on_the_log_scale():
    data = trial("bernoulli")
    fit = quietly(glmm(data, "y ~ arm", family="bernoulli", covariance=None), "mcem")
    events, size = data.groupby("arm")["y"].sum(), data.groupby("arm")["y"].count()
    variance, risk = 1 / events - 1 / size, events / size
    ratio, se = (risk / risk["b"]).drop("b"), np.sqrt(variance + variance["b"]).drop("b")
    table = fit.marginal_ratios("arm", reference="b", level=0.9)
    assert table.index.tolist() == ["a / b", "c / b"]
    expected = [ratio, ratio * se, *(ratio * np.exp(ndtri(x) * se) for x in (0.05, 0.95))]
    np.testing.assert_allclose(table, np.transpose(expected), rtol=1e-3)


def test_draws_of_ordinal_means_and_contrasts_are_labelled():
    data = trial("ordinal").assign(draw=lambda d: d["t"])
    fit = quietly(model_of("ordinal", data, "y ~ arm + draw", errors=None), "gee2")
    options = {"at": {"draw": [2, 0]}, "summary": False, "draws": 12}
    means = fit.marginal_means("arm", **options)
    assert means.dims == ("chain", "draw", "arm", "draw_", "category")
    expected = [expit(p["y>=2"] + p["arm[T.c]"] + 2 * p["draw"]) for p in parameters_of(fit, means)]
    np.testing.assert_allclose(flat(means.sel(arm="c", draw_=2, category=2))[:, 0], expected)
    own, other = (means.sel(arm=x, drop=True) for x in "ab")
    ratios = fit.marginal_ratios("arm", reference="b", **options)
    np.testing.assert_allclose(ratios.sel(arm="a / b"), own / other)
    differences = fit.marginal_differences("arm", reference="b", **options)
    np.testing.assert_allclose(differences.sel(arm="a - b"), own - other)
    assert fit.marginal_means(summary=False, draws=4).dims == ("chain", "draw", "category")


def test_means_that_are_not_surely_positive_are_named():
    data = trial("gaussian")
    centred = data["y"] - data.groupby("arm")["y"].transform("mean")
    data["y"] = centred + data["arm"].map({"a": 3, "b": 0.05, "c": -1})
    fit = quietly(glmm(data, "y ~ arm", covariance=None), "mcem")
    with pytest.raises(bme.SpecificationError, match="the mean at 'arm = c' is zero or negative"):
        fit.marginal_ratios("arm")
    with pytest.warns(bme.SpecificationWarning, match="reaches zero at 'arm = b',"):
        fit.marginal_ratios("arm", at={"arm": ["a", "b"]})
    with pytest.raises(bme.SpecificationError, match="A ratio needs two values"):
        fit.marginal_ratios("arm", at={"arm": "a"})
    assert fit.marginal_means(summary=False).shape == (4, 1000)


@pytest.mark.slow
def test_a_posteriors_ratio_of_counts_is_the_rate_ratio():
    model = model_of("counts", trial("counts"), "y ~ w + arm", errors={"w": bme.Classical(sd=0.5)})
    fit = short_nuts(model)
    expected = fit.rate_ratios().loc[["arm[T.b]", "arm[T.c]"], ["estimate", "se", "lower", "upper"]]
    np.testing.assert_allclose(fit.marginal_ratios("arm"), expected, rtol=1e-6)
    logs = fit.idata["posterior"]["coefficient"].sel(coefficient_term=expected.index.tolist())
    np.testing.assert_allclose(fit.marginal_ratios("arm", summary=False), np.exp(logs), rtol=1e-6)
