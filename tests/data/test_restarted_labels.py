"""Ids that start again in each clinic, and the designs that only look like them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.few_units import trial

RESTART = "seem to start again"
FORMULA = "y ~ arm + x + (1 | clinic) + (1 | id)"


def restarted(sizes=(15,) * 8, seed=0):
    data = trial(sizes, range(4), visits=4, seed=seed)
    first = data.groupby("clinic")["id"].transform("min")
    return data.assign(person=data["id"], id=data["id"] - first)


def is_doubted(data, formula=FORMULA, model=bme.GLMM, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(formula, data, **options)
    return any(RESTART in str(each.message) for each in caught)


def test_patient_numbers_that_restart_are_named_and_the_advice_mends_them():
    data = restarted()
    with pytest.warns(bme.SpecificationWarning, match="joining 'clinic' and 'id'"):
        bme.GLMM(FORMULA, data, subject="id")
    joined = data.assign(id=data["clinic"].astype(str) + "/" + data["id"].astype(str))
    assert bme.GLMM(FORMULA, joined, subject="id").prepared.panel.n_subjects == 120


def test_they_are_found_in_other_tables_and_models():
    data = restarted((30, 8, 12, 25, 19, 40))
    days = data.assign(day=100 * data["t"] + data["clinic"], id=data["id"].map("P{}".format))
    assert is_doubted(days.sample(frac=0.9, random_state=0), subject="id", time="day")
    assert is_doubted(data, "count ~ x + (1 | clinic)", bme.PoissonAR, subject="id")
    assert is_doubted(data)  # as two groups, without a subject
    assert not is_doubted(data, "y ~ x + (1 | clinic) + (1 | clinic:id)")


def test_a_patients_own_term_shows_them_where_binary_responses_say_little():
    def found(seed):
        data = restarted((10,) * 8, seed).assign(sex=lambda d: d["person"] * 7 % 11 % 2)
        return is_doubted(data, "yes ~ sex + (1 | clinic)", subject="id", family="bernoulli")

    assert sum(map(found, range(10))) >= 7


def test_beside_cluster_the_refusal_names_that_cause():
    with pytest.raises(bme.DataError, match="start again in each cluster"):
        bme.GLMM("y ~ arm", restarted(), subject="id", cluster="clinic")


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_patients_who_move_are_not_doubted(share):
    def moving(seed):
        data, rng = trial([15] * 8, [], visits=4, seed=seed), np.random.default_rng(seed)
        moves = (rng.random(120) < share)[data["id"]] & (data["t"] >= 2)
        data["y"] += rng.normal(0, 0.5, 120)[data["id"]] * (data["t"] - 1.5)
        return data.assign(clinic=(data["clinic"] + moves) % 8)

    formula = "y ~ x + (1 | clinic) + (1 + t | id)"
    assert sum(is_doubted(moving(seed), formula, subject="id") for seed in range(10)) <= 1


def test_subjects_whom_every_rater_sees_twice_are_not_doubted():
    rng = np.random.default_rng(0)
    subject, rater, _ = np.indices((20, 5, 2)).reshape(3, -1)
    y = rng.normal(size=20)[subject] + rng.normal(size=5)[rater] + rng.normal(size=200)
    data = pd.DataFrame({"id": subject, "rater": rater, "y": y})
    assert not is_doubted(data, "y ~ 1 + (1 | rater) + (1 | id)", subject="id")
