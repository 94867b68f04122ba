"""Formulas against R 4's reading of them, and older saved fits that read them otherwise."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from bayes_me.specification.formula import parse_terms
from tests.helpers import estimates, mcem

SAVED = Path(__file__).parents[1] / "results" / "saved" / "affected"
#: attr(terms(formula), "term.labels")
TERMS_IN_R = {
    "t %in% g": "t:g",
    "g + t %in% g": "g g:t",
    "(t + x) %in% g": "t:g x:g",
    "t %in% (g + h)": "t:g:h",
    "t %in% g %in% h": "t:g:h",
    "x * t %in% g": "x t:g x:t:g",
    "t %in% g * x": "x t:g t:g:x",
    "h / t %in% g": "h h:t:g",
    "x:t %in% g": "x:t:g",
}


@pytest.mark.parametrize(("text", "labels"), TERMS_IN_R.items())
def test_nesting_adds_no_main_effect(text, labels):
    found = {frozenset(str(term).split(":")) for term in parse_terms(text, "terms").parsed}
    assert found == {frozenset(label.split(":")) for label in ["1", *labels.split()]}


@pytest.fixture(scope="module")
def tied():
    x = np.array([0.0] * 8 + [1, 1, 1, 2, 2, 3, 5, 8, 13, 21])
    dose = pd.Categorical.from_codes(np.arange(18) % 3, ["low", "mid", "high"], ordered=True)
    return pd.DataFrame({"x": x, "dose": dose, "y": np.sqrt(x) + np.sin(np.arange(18))})


@pytest.mark.parametrize(
    ("terms", "loglik"),
    [
        ("x %in% dose", -21.95633),
        # ns(x, 2), whose knot is the median
        ("cr(x, knots=[1], constraints='center')", -17.6298),
        # The median of the distinct values is 4: ns(x, knots = 4)
        ("cr(x, df=2, constraints='center')", -17.77135),
    ],
)
def test_the_likelihood_is_that_of_lm(terms, loglik, tied):
    assert mcem(bme.GLMM(f"y ~ {terms}", tied)).loglik == pytest.approx(loglik, abs=1e-4)


def test_the_advice_for_ns_says_that_ties_move_the_knots(tied):
    with pytest.raises(bme.SpecificationError, match=r"ties they are not those of R's.*knots="):
        bme.GLMM("y ~ ns(x, 3)", tied)


def test_an_ordered_factor_has_rs_coefficients_if_it_is_coded_as_advised(tied):
    with pytest.raises(bme.SpecificationError, match=r"C\(x, Poly\)"):
        bme.GLMM("y ~ ordered(dose)", tied)
    found = mcem(bme.GLMM("y ~ C(dose, Poly)", tied)).summary()["estimate"].iloc[:3]
    np.testing.assert_allclose(found, [1.194416, 0.420921, 0.101857], atol=1e-5)


@pytest.mark.parametrize("terms", ["(x - 1) + dose", "x + (0 + dose)"])
def test_an_intercept_that_r_would_remove_does_not_stay_in_silence(terms, tied):
    with pytest.warns(bme.SpecificationWarning, match="leaves the intercept in the model"):
        bme.GLMM(f"y ~ {terms}", tied)
    assert bme.GLMM(f"y ~ 0 + {terms}", tied).prepared.notes == ()


def test_an_older_fit_keeps_its_main_effect_and_says_to_fit_again(tmp_path):
    with pytest.warns(bme.SpecificationWarning, match=r"read a %in% b as b / a.*Fit fit.model"):
        fit = bme.load(SAVED / "nested-in.nc")
    fit.save(tmp_path / "again.nc")
    new = pd.DataFrame({"my x": -2, "t": 3, "g": ["a", "b"]})
    for each in (fit, bme.load(tmp_path / "again.nc")):
        p = estimates(each)
        expected = p["Intercept"] + 2 * p["np.abs(`my x`)"]
        expected += np.array([3 * p["g[a]:t"], p["g[T.b]"] + 3 * p["g[b]:t"]])
        np.testing.assert_allclose(each.predict(new, subjects="new")["estimate"], expected)
        assert "g[T.b]" not in estimates(mcem(each.model))


def test_so_does_one_whose_covariance_has_such_a_term():
    with pytest.warns(bme.SpecificationWarning, match="read a %in% b"):
        fit = bme.load(SAVED / "nested-in-covariance.nc")
    p, variances = estimates(fit), fit.covariance_matrices({"g": "b"}).D["estimate"]
    expected = np.exp(p["innovation[Intercept]"] + p["innovation[g[T.b]]"])
    assert variances.iloc[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["nested-with-margin", "nested-in-fixed"])
def test_one_that_asked_for_the_main_effect_opens_without_a_warning(name):
    fit = bme.load(SAVED / f"{name}.nc")
    assert estimates(mcem(fit.model)) == pytest.approx(estimates(fit), abs=1e-4)
    assert fit.marginal_differences("g", at={"t": 0})["estimate"].item() == pytest.approx(
        estimates(fit)["g[T.b]"]
    )
