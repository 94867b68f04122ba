"""What a test of a term means, and names in the formula's own spelling."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.helpers import mcem


@pytest.fixture(scope="module")
def data():
    """The mean is far from zero, and does not depend on the arm or the site."""
    rng, n = np.random.default_rng(0), 240
    x, age = rng.normal(size=n), rng.uniform(40, 70, n)
    y = 10 + x + 0.01 * (age - 55) ** 2 + rng.normal(size=n)
    columns = {"arm": rng.choice([*"abc"], n), "site": rng.integers(2, size=n)}
    return pd.DataFrame(columns | {"x": x, "age": age, "body mass": rng.normal(size=n), "y": y})


def fitted(formula, data):
    return mcem(bme.GLMM(formula, data))


def wald(data, small, large):
    """By least squares on two designs, with the variance of maximum likelihood."""
    rss = [np.linalg.lstsq(np.column_stack(x), data["y"])[1].item() for x in (small, large)]
    return len(data) * (rss[0] - rss[1]) / rss[1]


def test_without_an_intercept_a_factor_is_tested_for_equal_means(data):
    fit, ones = fitted("y ~ 0 + arm + x", data), np.ones(len(data))
    expected = wald(data, [ones, data["x"]], [pd.get_dummies(data["arm"]) * 1.0, data["x"]])
    for row in (fit.test("arm").iloc[0], fit.test().loc["arm"]):
        assert row["df"] == 2
        assert row["statistic"] == pytest.approx(expected, rel=1e-4)
    # Named one by one, the coefficients are still set to zero.
    assert fit.test(["arm[a]", "arm[b]", "arm[c]"])["df"].item() == 3


def test_without_an_intercept_a_factors_odds_do_not_pass_for_ratios(data):
    events = data.assign(y=data["y"] > 11)
    bare, usual = (mcem(bme.GLMM(f"y ~ {x} + arm", events, family="bernoulli")) for x in "01")
    with pytest.warns(bme.SpecificationWarning, match=r"'arm\[c\]' are odds, and not ratios"):
        bare.odds_ratios()
    advised = bare.contrast("arm[b] - arm[a]", exponentiate=True)["estimate"].item()
    assert advised == pytest.approx(usual.odds_ratios().loc["arm[T.b]", "estimate"], rel=1e-4)


@pytest.mark.parametrize("term", ["arm:C(site)", "cr(age, df=4)", "C(site)"])
def test_no_terms_test_depends_on_whether_the_intercept_is_written(term, data):
    bare, usual = (fitted(f"y ~ {start} + {term}", data).test(term) for start in "01")
    np.testing.assert_allclose(bare, usual, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "n_tests"),
    [
        ("age + I(age**2)", 2),
        ("age + np.square(age) + I(age*age*age)", 2),
        ("I(age / 10) + I((age - 5)**2)", 2),
        ("C(site) * (age + I(age**2))", 2),
    ],
)
def test_the_default_tests_do_not_depend_on_a_covariates_origin(terms, n_tests, data):
    tables = [fitted(f"y ~ {terms}", data.assign(age=data["age"] - x)).test() for x in (30, 55)]
    pd.testing.assert_frame_equal(*tables, rtol=2e-3, atol=1e-6)
    assert len(tables[0]) == n_tests


def test_a_column_is_tested_together_with_its_square(data):
    table, ones = fitted("y ~ age + I(age**2) + x", data).test(), np.ones(len(data))
    assert table["df"].to_dict() == {"age, I(age ** 2)": 2, "I(age ** 2)": 1, "x": 1}
    expected = wald(data, [ones, data["x"]], [ones, data["x"], data["age"], data["age"] ** 2])
    assert table["statistic"].iloc[0] == pytest.approx(expected, rel=1e-3)


def test_a_lower_power_or_a_nested_slope_draws_advice_that_tests_the_right_thing(data):
    with pytest.warns(bme.SpecificationWarning, match=r"leaves out 'I\(x \*\* 3\)'"):
        fitted("y ~ x + I(x**2) + I(x**3)", data).test("I(x**2)")
    with pytest.warns(bme.SpecificationWarning, match="add 'x' to the formula and pass"):
        fitted("y ~ arm + arm:x", data).test("arm")


@pytest.fixture(scope="module")
def rich(data):
    return fitted("y ~ arm * x + I(x**2) * C(site, Treatment(1)) + np.abs(`body mass`+1)", data)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("I( (x)**2 )", "I(x ** 2)"),
        ("x:arm[T.b]", "arm[T.b]:x"),
        ("x : arm[T.c]", "arm[T.c]:x"),
        ("C(site,Treatment(1))[T.0]:I(x**2)", "I(x ** 2):C(site, Treatment(1))[T.0]"),
        ("np.abs(`body mass`+1)", "np.abs(`body mass` + 1)"),
    ],
)
def test_a_name_is_found_as_the_formula_spells_it(typed, name, rich):
    values = rich.summary()["estimate"]
    for given in (f"2*({typed})-x", f"2 * {typed} = x", {typed: 2, "x": -1}):
        found = rich.contrast(given)["estimate"].item()
        assert found == pytest.approx(2 * values[name] - values["x"])
    z = rich.summary().loc[name, "z"]
    assert rich.contrast(typed)["z"].item() == pytest.approx(z)


def test_a_covariances_parameter_is_found_as_typed():
    study = bme.studies.simulate_glmm(40, 3, family="gaussian", seed=0)
    covariance = bme.Cholesky(garp="0 + I(step==1)", innovation="1 + first")
    fit = mcem(study.model(errors=None, covariance=covariance))
    z = fit.summary().loc["garp[I(step == 1)]", "z"]
    assert fit.contrast("garp[I(step==1)]")["z"].item() == pytest.approx(z)
    assert fit.test("garp[I(step==1)]")["statistic"].item() == pytest.approx(z**2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", "'2 * x'"),
        ("arm[T.b] + 0.5 x", "'0.5 * x'"),
        ("3(x - arm[T.b])", "put * after 3"),
        ("x - I(x**3)", "Unknown parameter 'I(x**3)'. Did you mean 'I(x ** 2)'?"),
        ("x:arm[T.d] + x", "Unknown parameter 'x:arm[T.d]'"),
        ("x, arm[T.b]", "not a linear combination"),
        ("x^2", "not a linear combination"),
    ],
)
def test_a_refusal_names_what_is_wrong(text, message, rich):
    with pytest.raises(bme.SpecificationError, match=re.escape(message)):
        rich.contrast(text)
