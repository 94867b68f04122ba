"""GEE2 against R's mgee2 and other outside results."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import GEE, families
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayes_me as bme
from bayes_me.frequentist import mgee2
from tests.helpers import P, gee2, largest, ordinal, read_data, real_ordinal, reference

FITS = [
    *(
        f"obs1 {r} {a}"
        for r in ("naive", "known", "validation")
        for a in ("exchangeable", "log-linear")
    ),
    *(f"heart {r} exchangeable" for r in ("naive", "known")),
]
LOGITS = np.log(P[:, 1:] / P[:, :1]).reshape(1, -1)


def assert_matches(summary, name):
    expected = reference("ordinal")["fits"][name]
    found = summary.iloc[: len(expected["terms"])]
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=0, atol=1e-4)
    tolerance = {"rtol": 0.04} if "validation" in name else {"rtol": 0, "atol": 1e-4}
    np.testing.assert_allclose(found["se"], expected["se"], **tolerance)


@pytest.mark.parametrize("name", FITS)
def test_fits_match_mgee2(name):
    fit = real_ordinal(*name.split()).fit("gee2", se="paper")
    assert fit.converged
    assert fit.details["paths"] == "exact"
    assert_matches(fit.summary().loc[reference("ordinal")["fits"][name]["terms"]], name)


@pytest.mark.parametrize("rates", ["naive", "known"])
def test_log_linear_association_converges_on_heart(rates):
    fit = real_ordinal("heart", rates, "log-linear").fit("gee2")
    assert fit.converged
    assert np.all(fit.summary()["se"] > 0)


def test_shuffling_changes_nothing_and_one_row_changes_little():
    data = bme.studies.simulate_ordinal(1000, 3, seed=0).data
    base = gee2(data)
    pd.testing.assert_frame_equal(gee2(data.sample(frac=1, random_state=3)), base, check_exact=True)
    for row in [0, 1, 2, 1499, 2999]:
        shift = largest(gee2(data.drop(index=row)).estimate - base.estimate)
        assert 0 < shift < 0.02


def test_independence_is_the_proportional_odds_likelihood(small):
    found = gee2(small, "S ~ W + treatment", errors=None, association="independence")
    model = OrderedModel(small.S, small[["W", "treatment"]], distr="logit")
    estimates = model.fit(method="newton", disp=False).params.to_numpy()
    expected = np.r_[-model.transform_threshold_params(estimates)[1:-1], estimates[:2]]
    np.testing.assert_allclose(found.estimate, expected, atol=1e-6)


def test_two_levels_under_independence_are_logistic_gee(small):
    small["S"] = (small.S > 0).astype(int)
    model = ordinal(small, "S ~ W + treatment", errors=None, association="independence")
    found = model.fit("gee2", se="paper").summary()[["estimate", "se"]]
    other = GEE.from_formula("S ~ W + treatment", "ID", small, family=families.Binomial()).fit()
    np.testing.assert_allclose(found, np.c_[other.params, other.bse], atol=1e-7)


def as_factors(data):
    return data.astype(dict.fromkeys(["S", "W", "treatment", "visit"], "category"))


@pytest.mark.parametrize("corstr", ["exchangeable", "log-linear"])
def test_the_r_functions_take_the_papers_calls(corstr):
    factors = as_factors(read_data("obs1"))
    call = {"formula": "S~W+treatment+visit", "id": "ID", "data": factors, "corstr": corstr}
    call["tol"] = 1e-8
    results = {
        "naive": mgee2.ordGEE2(**call),
        "known": mgee2.mgee2k(**call, misvariable="W", gamMat=LOGITS, varphiMat=LOGITS),
        "validation": mgee2.mgee2v(
            **call, misvariable="W", valid_sample_ind="delta", y_mcformula="S~1", x_mcformula="W~1"
        ),
    }
    for rates, result in results.items():
        estimates = pd.concat([result.beta, result["alpha"]])
        table = pd.DataFrame({"estimate": estimates, "se": np.sqrt(np.diag(result.variance))})
        assert_matches(table, f"obs1 {rates} {corstr}")
        assert (len(result.beta), result.convergence) == (7, True)
        assert result.iteration > 1
        assert corstr in result.call


def test_each_log_ratio_matrix_goes_to_its_own_column(small):
    other = np.array([[0.8, 0.1, 0.1], [0.05, 0.9, 0.05], [0.02, 0.08, 0.9]])
    logits = np.log(other[:, 1:] / other[:, :1])
    result = mgee2.mgee2k("S ~ W", "ID", small, "exchangeable", "W", LOGITS, logits, tol=1e-8)
    errors = {"S": bme.Misclassified(P), "W": bme.Misclassified(other)}
    np.testing.assert_allclose(
        result.summary().estimate, gee2(small, "S ~ W", errors=errors).estimate
    )


def test_mgee2v_reads_the_truth_only_where_delta_is_one():
    factors = as_factors(bme.studies.simulate_ordinal(seed=0).data)
    expected = mgee2.mgee2v("S ~ W", "ID", factors).beta
    pd.testing.assert_series_equal(
        mgee2.mgee2v("S ~ W", "ID", factors.fillna({"Y": 9, "X": 0})).beta, expected
    )


def test_plot_model_draws_the_exponentials(small):
    result = mgee2.ordGEE2("S ~ C(W)", "ID", small)
    axes = mgee2.plot_model(result)
    np.testing.assert_allclose(axes.lines[-1].get_xdata(), np.exp([*result.beta, *result.alpha]))


def test_the_r_functions_refuse_bad_arguments(small):
    with pytest.raises(bme.SpecificationError, match=r"gamMat has the shape \(3, 3\)"):
        mgee2.mgee2k("S ~ W", "ID", small, misvariable="W", gamMat=P, varphiMat=LOGITS)
    with pytest.raises(bme.SpecificationError, match="needs misvariable"):
        mgee2.mgee2k("S ~ W", "ID", small)
    with pytest.raises(bme.DataError, match="'Y' is missing although 'delta' is 1"):
        mgee2.mgee2v("S ~ W", "ID", small.assign(delta=1))
    with pytest.raises(bme.SpecificationError, match="'S' on its left"):
        mgee2.mgee2v("S ~ W", "ID", small, y_mcformula="W ~ 1")
