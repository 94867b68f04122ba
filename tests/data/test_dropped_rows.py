"""A refusal that follows from dropped rows names them, and its advice leads to a fit."""

import numpy as np
import pytest

import bayes_me as bme
from tests.helpers import glmm, ignoring, quietly
from tests.leaving import long_form


@pytest.fixture
def trial():
    rng, shape = np.random.default_rng(0), (120, 4)
    treated, therapist = np.arange(120)[:, None] % 2, np.arange(120)[:, None] // 10
    y = treated * (1 + rng.normal(0, 0.5, 12)[therapist]) + rng.normal(size=(120, 1))
    data = long_form(treated=treated, therapist=therapist, y=y + rng.normal(size=shape))
    data["arm"] = np.where(data["treated"], "therapy", "control")
    data["therapist"] = ("T" + data["therapist"].astype(str)).where(data["treated"] == 1)
    data["grade"] = np.digitize(data["y"], [0, 1])
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (bme.GLMM, "y ~ arm * t"),
        (bme.GLMM, "y ~ arm + C(t)"),
        (bme.Ordinal, "grade ~ arm + t"),
        (bme.PoissonAR, "grade ~ arm + t"),
    ],
)
def test_a_column_of_the_baseline_row_is_named_with_its_remedy(trial, model, formula):
    data = trial.assign(arm=trial["arm"].where(trial["t"] == 0))
    pattern = "Dropped 360 rows in which 'arm' is missing.*only one row of a subject"
    with pytest.raises(bme.DataError, match=pattern) as raised:
        model(formula, data, subject="id", time="t")
    assert "data['arm'] = data.groupby('id')['arm'].transform('first')" in str(raised.value)
    data["arm"] = data.groupby("id")["arm"].transform("first")
    assert model(formula, data, subject="id", time="t").prepared.panel.n_rows == 480


@pytest.mark.parametrize("formula", ["y ~ treated + (1 | therapist)", "y ~ arm + therapist"])
def test_a_column_that_is_blank_for_one_arm_is_named(trial, formula):
    pattern = "Dropped 240 rows in which 'therapist' is missing.*blank wherever '(arm|treated)' is"
    with pytest.raises(bme.DataError, match=pattern):
        glmm(trial, formula)


def test_the_advice_for_a_grouping_of_the_treated_gives_the_partly_nested_model(trial):
    with ignoring(bme.BayesMeWarning):
        model = glmm(trial.fillna({"therapist": "none"}), "y ~ treated + (0 + treated | therapist)")
    means = trial.groupby("treated")["y"].mean()  # the design is balanced
    estimate = quietly(model, "mcem").summary().loc["treated", "estimate"]
    assert estimate == pytest.approx(means[1] - means[0], abs=1e-4)


def test_collinear_terms_come_first_if_few_rows_were_dropped(trial):
    data = trial.assign(twice=2.0 * trial["t"])
    data.loc[[3, 50], "twice"] = np.nan
    with pytest.raises(bme.DataError, match=r"^The formula has collinear terms.*Dropped 2 rows"):
        glmm(data, "y ~ t + twice")


def test_an_arm_without_responses_is_not_blamed_on_the_terms_alone(trial):
    data = trial.assign(y=trial["y"].where(trial["treated"] == 1))
    with pytest.raises(bme.DataError, match="'y' is missing in 240 rows"):
        glmm(data, "y ~ treated + t")
