"""Predictions where one row says less than its subject, or the design is awkward."""

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from bayes_me import Classical
from bayes_me.studies import simulate_counts, simulate_ordinal
from tests.helpers import P, glmm, gql, ignoring, mcem, noisy_panel, ordinal, poisson_ar


def test_a_constant_truth_is_predicted_without_bias_from_terms_that_change():
    rng, (subject, t) = np.random.default_rng(0), np.indices((1500, 3)).reshape(2, -1)
    age = rng.uniform(30, 40, 1500)[subject] + 5 * t
    truth = (0.4 * pd.Series(age).groupby(subject).mean() + rng.normal(size=1500))[subject]
    data = pd.DataFrame({"id": subject, "t": t, "age": age, "w": rng.normal(truth, 1.5)})
    data["y"] = rng.normal(truth, 0.5)
    model = glmm(data, "y ~ w + age", errors={"w": Classical(level="subject")}, covariance=None)
    found = mcem(model).predict(data[:1500], subjects="new", interval="response", draws=100)
    # Everything is normal, so the best prediction from one row is a regression on that row.
    design = np.c_[np.ones(len(data)), data[["w", "age"]]]
    best = design @ np.linalg.lstsq(design, data["y"])[0]
    np.testing.assert_allclose(found["estimate"], best[:1500], atol=0.1)
    assert found["se"].mean() == pytest.approx(np.std(data["y"] - best), rel=0.08)


@pytest.mark.slow
def test_a_constant_category_is_predicted_without_bias_at_each_visit():
    options = {"covariate_persistence": 1.0, "dropout": 0.15, "covariate_effects": (1.5, 3)}
    study = simulate_ordinal(400, seed=0, **options)
    model = ordinal(
        study.data, "S ~ W + C(visit)", errors={"W": bme.Misclassified(P, level="subject")}
    )
    found = model.fit("gee2").predict(subjects="new")["estimate"]
    observed = pd.crosstab(study.data["visit"], study.data["S"], normalize="index")
    np.testing.assert_allclose(found.groupby(study.data["visit"]).mean(), observed, atol=0.05)


def test_a_staggered_start_keeps_each_visits_place_or_warns():
    rng, data = np.random.default_rng(0), simulate_counts(40, seed=0).data
    data["day"] = data["t"] + 20 * rng.integers(0, 30, 40)[data["id"] - 1]
    fixed = {"garp[I(step == 1)]": 1.0, "innovation[Intercept]": np.log(0.3)}
    model = glmm(
        data, "y ~ 1", time="day", family="poisson", covariance=bme.Cholesky(), fixed=fixed
    )
    fit = mcem(model, tol=0.3)
    wanted = np.exp(fit.summary().loc["Intercept", "estimate"] + 0.3 * data["t"] / 2)
    np.testing.assert_allclose(fit.predict(subjects="new")["estimate"], wanted, rtol=1e-6)
    with pytest.warns(bme.SpecificationWarning, match="as a first visit"):
        fit.predict(data[:4].assign(id=999))


def test_standard_errors_do_not_depend_on_the_origin_of_a_polynomial():
    data = simulate_counts(80, seed=0).data.assign(year=lambda d: d["t"] + 2017)
    fits = [gql(poisson_ar(data, f"y ~ {x} + I({x}**2)")) for x in ("t", "year")]
    for answer in (lambda fit: fit.predict(data[:4], subjects="new"), bme.Fit.marginal_effects):
        np.testing.assert_allclose(answer(fits[1]), answer(fits[0]), rtol=0.02)


def test_without_a_time_column_a_label_that_matches_by_chance_is_refused():
    data = simulate_counts(60, seed=1).data
    fit = gql(poisson_ar(data, "y ~ x1", time=None))
    with pytest.raises(bme.DataError, match="no time="):
        fit.predict(data.groupby("id").tail(1).reset_index(drop=True))


def test_a_step_outside_the_quartiles_has_its_effect():
    fit = mcem(glmm(noisy_panel(), "y ~ I(z > 1.2)"))
    effect = fit.marginal_effects()["estimate"].item()
    assert effect == pytest.approx(fit.summary()["estimate"].iloc[1])


def test_a_wave_without_responses_is_not_predicted(small):
    data = noisy_panel(30).assign(y=lambda d: d["y"].mask(d["t"] == 1))
    small["S"] = small["S"].mask(small["visit"] == 2)
    for fit, lost in [
        (mcem(glmm(data, "y ~ C(t)")), data["t"] == 1),
        (ordinal(small, errors=None).fit("gee2"), small["visit"] == 2),
    ]:
        with pytest.warns(bme.DataWarning, match="no response was fitted"):
            assert fit.predict(draws=8).isna().all(axis=1).equals(lost)


def test_a_prediction_that_is_the_response_itself_warns():
    data = noisy_panel(30)
    fit = mcem(glmm(data, "y ~ z", covariance=bme.Cholesky()))
    with pytest.warns(bme.SpecificationWarning, match="own response"):
        np.testing.assert_allclose(fit.predict(draws=8)["estimate"], data["y"], atol=1e-3)


def test_replicates_go_with_the_draws_of_the_estimates():
    fit = gql(simulate_counts(50, seed=0).model())
    own, joined = (x.sample(100) for x in (fit.parameters, fit.post_fit.complete))
    np.testing.assert_allclose(joined[:, :4], own[:, :4], atol=1e-6)


def test_a_naive_fit_invents_no_reading_for_rows_that_only_the_correction_drops(small):
    data = noisy_panel().assign(
        w=lambda d: d["w"] + 25, sd=lambda d: d["sd"].mask(d.index % 9 == 0)
    )
    small["age"] = np.where(small.index % 9 == 0, np.nan, small["ID"] % 7)
    with ignoring(bme.DataWarning):
        continuous = glmm(data, errors={"w": Classical(sd=0.6, exposure="z + sd")})
        categorical = ordinal(small, errors={"W": bme.Misclassified(P, exposure="age")})
    pd.testing.assert_frame_equal(mcem(continuous.naive()).summary(), mcem(glmm(data)).summary())
    plain = ordinal(small.astype({"W": "category"}), errors=None)
    pd.testing.assert_frame_equal(*(m.fit("gee2").summary() for m in (categorical.naive(), plain)))


def test_a_covariate_cannot_take_the_name_of_a_variance():
    with pytest.raises(bme.SpecificationError, match="Rename that column"):
        glmm(noisy_panel().rename(columns={"z": "dispersion"}), "y ~ dispersion")


def test_influence_is_drawn_without_any_coefficient(small):
    axes = ordinal(small, "S ~ 1", errors=None).fit("gee2").plot.influence()
    assert axes[0].get_title() == "S>=1"
