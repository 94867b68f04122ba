"""What every model accepts, for the GLMM. A Gaussian response makes the fits exact."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import bayes_me as bme
from tests.helpers import estimates, glmm, mcem, noisy_panel, short_nuts

OPTIONS = {
    "errors": {"v": bme.Classical(sd=0.5)},
    "covariance": bme.Cholesky(garp="0 + I(1 / lag)", innovation="1 + z"),
}


def table(data, formula="y ~ v * z", **options):
    return mcem(glmm(data, formula, **(OPTIONS | options))).summary()[["estimate", "se"]]


@pytest.fixture(scope="module")
def data():
    return noisy_panel(50, 4).query("t != 2")[["id", "t", "z", "v", "y"]]


@pytest.fixture(scope="module")
def plain(data):
    return table(data)


def test_order_ids_dtypes_and_dates_change_nothing(data, plain):
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: "p" + d["id"].astype(str),
        t=lambda d: pd.Timestamp("2020-02-27") + pd.to_timedelta(d["t"], "D"),
        v=lambda d: d["v"].astype("Float64"),
    )
    before = other.copy()
    np.testing.assert_allclose(table(other), plain, rtol=1e-4)
    pd.testing.assert_frame_equal(other, before)


def test_polars_and_names_with_spaces(data, plain):
    other = pl.from_pandas(data.rename(columns={"v": "body mass", "z": "z score"}))
    covariance = bme.Cholesky(garp="0 + I(1 / lag)", innovation="1 + `z score`")
    errors = {"body mass": bme.Classical(sd=0.5)}
    found = table(other, "y ~ `body mass` * `z score`", errors=errors, covariance=covariance)
    np.testing.assert_allclose(found, plain, rtol=1e-4)


def test_a_skipped_wave_keeps_its_length(data, plain):
    closed_up = table(data.assign(t=data["t"].clip(upper=2)))
    assert abs(closed_up - plain).loc["garp[I(1 / lag)]", "estimate"] > 0.01


def rescaled(data):
    other = data.assign(z=2000 + data["z"] / 100, v=1e4 * data["v"] - 3e5, y=1e6 + 1e3 * data["y"])
    return other, {"v": bme.Classical(sd=0.5e4)}


def test_units_change_nothing_but_the_units(data, plain):
    other, errors = rescaled(data)
    found = table(other, errors=errors)
    for name, factor in [("v:z", 10), ("innovation[z]", 100), ("garp[I(1 / lag)]", 1)]:
        np.testing.assert_allclose(found.loc[name], factor * plain.loc[name], rtol=1e-3)


def test_the_default_prior_ignores_the_units_too(data):
    other, errors = rescaled(data)
    first = short_nuts(glmm(data, "y ~ v * z", **OPTIONS)).summary().loc["v:z"]
    second = short_nuts(glmm(other, "y ~ v * z", **OPTIONS | {"errors": errors})).summary()
    assert second.loc["v:z", "estimate"] / 10 == pytest.approx(
        first["estimate"], abs=5 * first["mcse"]
    )


def test_fixed_values_and_priors_are_in_the_users_units(data):
    shifted = data.assign(z=data["z"] + 500)
    held = mcem(
        glmm(shifted, "y ~ z", covariance=None, fixed={"z": 2, "var_residual": 4})
    ).summary()
    assert held["estimate"].tolist() == pytest.approx(
        [np.mean(shifted["y"] - 2 * shifted["z"]), 2, 4]
    )
    assert held["se"].tolist() == pytest.approx([2 / np.sqrt(len(data)), 0, 0])
    priors = {"z": pm.Normal.dist(2, 0.01), "var_subject": pm.Uniform.dist(3, 3.1)}
    posterior = estimates(short_nuts(glmm(shifted, "y ~ z", priors=priors)))
    assert posterior["z"] == pytest.approx(2, abs=0.01)
    assert posterior["var_subject"] == pytest.approx(3.05, abs=0.01)
    assert posterior["Intercept"] == pytest.approx(held["estimate"]["Intercept"], abs=5)


def test_any_two_ordered_labels_are_a_binary_response(data):
    high = data["y"] > 2
    labelled = pd.Categorical(np.where(high, "ill", "well"), ["well", "ill"], ordered=True)
    models = [
        glmm(data.assign(y=y), "y ~ z", family="bernoulli", covariance=None)
        for y in (high, 1 + high, labelled)
    ]
    assert "logit P(y = ill)" in repr(models[2])
    assert len({tuple(estimates(mcem(model)).values()) for model in models}) == 1


def test_gaps_are_counted_and_other_rows_dropped(data):
    gaps = data.assign(y=data["y"].mask(data["id"] == 3), z=data["z"].mask(data.index == 20))
    with pytest.warns(bme.DataWarning, match=r"Dropped 1 row in which 'z' is missing \(row 20\)"):
        text = repr(glmm(gaps, "y ~ v + z", errors=OPTIONS["errors"]))
    assert "y is missing in 3 rows" in text
    assert f"v is missing in {gaps.dropna(subset='z')['v'].isna().sum()} rows" in text


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"family": "poisson"}, "'y' must hold counts.*rows 0"),
        ({"y": lambda d: d["t"] - 1}, {"family": "negative_binomial"}, "negative or fractional"),
        ({"y": 3}, {}, "'y' is constant"),
        ({"y": lambda d: d["t"]}, {"family": "bernoulli"}, "needs two categories"),
        ({"y": lambda d: np.where(d["t"], "a", "b")}, {"family": "bernoulli"}, "no stated order"),
        ({"y": "high"}, {}, "'y' must hold numbers"),
        ({"y": np.nan}, {}, "missing in every row"),
        ({"y": 2}, {"family": "binomial", "trials": "t"}, "'y' exceeds 't'"),
        ({}, {"family": "binomial"}, "needs trials="),
        ({}, {"family": "normal"}, "Unknown family 'normal'"),
        ({"v": lambda d: d["v"].astype(str)}, {}, "'v' holds numbers stored as text|text among"),
        ({"v": lambda d: 2 * d["z"]}, {}, "collinear"),
        ({"v": np.inf}, {}, "infinite"),
        ({}, {"offset": "np.log(t)"}, "infinite or undefined"),
        ({}, {"offset": "poly(t, 2)"}, "offset= takes one"),
        ({}, {"covariance": "ar1"}, "covariance= takes"),
        ({}, {"covariance": bme.Cholesky(garp="0 + I(step == 7)")}, "garp= has collinear terms"),
        ({}, {"fixed": {"reliability[v]": 0.5}}, "follows from errors="),
        ({}, {"fixed": {"exposure_within[v]": -1}}, "of at least 0"),
        ({}, {"fixed": {"innovation[intercept]": 0}}, r"Did you mean 'innovation\[Intercept\]'"),
    ],
)
def test_bad_input_is_refused_by_name(data, change, options, message):
    with pytest.raises((bme.DataError, bme.SpecificationError), match=message):
        glmm(data.assign(**change), "y ~ v + z", **(OPTIONS | options))


def test_an_offset_is_arithmetic(data):
    fit = mcem(glmm(data, "y ~ 1", covariance=None, offset="z**2 - np.log(1000) + 2*t - 1"))
    offset = data["z"] ** 2 - np.log(1000) + 2 * data["t"] - 1
    assert estimates(fit)["Intercept"] == pytest.approx(np.mean(data["y"] - offset))


def test_a_column_that_a_pair_formula_hides_is_pointed_out(data):
    with pytest.warns(bme.SpecificationWarning, match="'lag' is the distance between the two"):
        glmm(data.assign(lag=1), "y ~ v", **OPTIONS)


def test_text_is_no_answer_to_whether_there_is_a_residual():
    with pytest.raises(bme.SpecificationError, match="True or False"):
        bme.Cholesky(residual="no")
