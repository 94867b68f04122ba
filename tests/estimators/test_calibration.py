"""Regression calibration, against R's mecor, two least-squares stages, and dense normal algebra."""

import numpy as np
import pytest

import bayes_me as bme
from bayes_me import Calibrated, Classical
from tests.estimators.test_corrected import jackknife
from tests.helpers import (
    estimates,
    glmm,
    ignoring,
    largest,
    mcem,
    noisy_panel,
    poisson_ar,
    quietly,
    read_data,
    reference,
    waist_study,
)
from tests.oracles.mixed import Covariate, given_records


def calibration(model):
    return model.fit("calibration", seed=1, progress=False)


@pytest.fixture(scope="module")
def vat():
    return waist_study().assign(id=lambda d: d.index)


def waist_for_fat(data, bias="1 + sex + age + tbf"):
    errors = {"wc": Calibrated(truth="vat", formula=bias)}
    model = bme.GLMM(
        "ir_ln ~ wc + sex + age + tbf", data, subject="id", errors=errors, covariance=None
    )
    return quietly(model, "calibration").summary().iloc[:5]


def two_regressions(data, keeps_validated=True):
    design = np.column_stack([np.ones(len(data)), data[["wc", "sex", "age", "tbf"]]])
    seen = data["vat"].notna().to_numpy()
    design[:, 1] = design @ np.linalg.lstsq(design[seen], data["vat"][seen])[0]
    if keeps_validated:
        design[seen, 1] = data["vat"][seen]
    return np.linalg.lstsq(design, data["ir_ln"])[0]


@pytest.mark.parametrize("bias", ["1", "1 + sex + age + tbf"])
def test_the_published_example_matches(bias):
    """mecor replaces the validated values too, which we keep. The oracle can do either."""
    data = read_data("vat").assign(id=lambda d: d.index)
    found, published = waist_for_fat(data, bias), reference("calibration")
    wanted = list(published["estimate"].values())
    np.testing.assert_allclose(two_regressions(data, keeps_validated=False), wanted, atol=1e-5)
    found = found.loc[list(published["estimate"])]
    assert largest((found["estimate"] - wanted) / found["se"]) < 0.5
    assert abs(found.loc["wc", "estimate"] - wanted[1]) < 0.5 * published["delta_se_wc"]


def test_it_is_two_regressions_with_the_jackknifes_errors(vat):
    data, found = vat, waist_for_fat(vat)
    np.testing.assert_allclose(found["estimate"], two_regressions(data), atol=1e-5)
    np.testing.assert_allclose(found["se"], jackknife(two_regressions, data), rtol=0.03)


def test_the_first_stage_is_carried_where_it_is_most_of_the_error(vat):
    data = vat.copy()
    data.loc[data["vat"].notna().cumsum() > 120, "vat"] = np.nan
    data["ir_ln"] += 20 * (data["wc"] + data["tbf"])
    with pytest.warns(bme.SpecificationWarning, match="with each unit of 'ir_ln'"):
        found = waist_for_fat(data)
    np.testing.assert_allclose(found["se"], jackknife(two_regressions, data), rtol=0.1)


def test_each_term_is_its_mean_given_the_subjects_readings_in_fitting_and_in_prediction():
    data, covariates = noisy_panel(80, 4), [Covariate("w", ["w"], truth="x_seen")]
    errors = {"w": Classical(truth="x_seen", drift=True)}
    with ignoring(bme.DataWarning):
        fit = quietly(glmm(data, "y ~ w + I(w**2) + lag(w) + z", errors=errors), "calibration")
    laws = [given_records(rows, covariates, estimates(fit))[1:] for _, rows in data.groupby("id")]
    mean, variance = np.hstack([[mean, np.diag(cov)] for mean, cov in laws])
    calibrated = data.assign(w=mean, square=mean**2 + variance)
    with ignoring(bme.DataWarning):
        wanted = mcem(glmm(calibrated, "y ~ w + square + lag(w) + z"))
        predicted = wanted.predict(draws=20)["estimate"]
    np.testing.assert_allclose(
        *(x.summary()["estimate"].iloc[:7] for x in (fit, wanted)), rtol=1e-4
    )
    with ignoring(bme.DataWarning, bme.SpecificationWarning):
        np.testing.assert_allclose(fit.predict(draws=20)["estimate"], predicted, atol=1e-3)


def test_a_known_berkson_error_leaves_the_naive_estimates():
    model = glmm(noisy_panel(), "y ~ assigned + z", errors={"assigned": bme.Berkson(sd=0.6)})
    wanted = mcem(model.naive()).summary()["estimate"]
    np.testing.assert_allclose(
        calibration(model).summary()["estimate"][wanted.index], wanted, rtol=1e-4
    )


@pytest.mark.slow
def test_the_count_models_slopes_are_recovered():
    study = bme.studies.simulate_counts(600, seed=3)
    model = study.model()
    found, naive = (
        quietly(x, "calibration").summary().loc[["x1", "x2"]] for x in (model, model.naive())
    )
    assert largest((found["estimate"] - study.truth[found.index]) / found["se"]) < 3
    assert ((naive["estimate"] - study.truth) / naive["se"]).abs().max() > 3
    with pytest.raises(bme.SpecificationError, match="Unknown method 'corrected'"):
        poisson_ar(study.data, "y ~ x1").fit("corrected")


def test_it_warns_if_the_response_chose_the_validated_rows():
    data = noisy_panel(300).assign(x_seen=lambda d: d["x"].where(d["y"] > 2))
    fit = quietly(glmm(data, errors={"w": Classical(truth="x_seen")}), "calibration")
    assert any("chosen by their responses" in text for text in fit.warnings)
