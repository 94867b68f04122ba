"""Without time=, a model that goes from visit to visit checks the order of the rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_me as bme
from tests.helpers import mcem
from tests.time_studies import as_dates, delayed_effect

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

DATA = delayed_effect(100)
NEWEST_FIRST = DATA.sort_values(["id", "t"], ascending=[True, False], ignore_index=True)
SHUFFLED = DATA.sample(frac=1, random_state=0)


def with_dates(data):
    return as_dates(data, ["t"]).rename(columns={"t": "seen"})


KINDS = {
    "numbers": lambda data: data,
    "dates": with_dates,
    "text": lambda data: (
        with_dates(data).astype({"seen": str}).rename(columns={"seen": "VisitDate"})
    ),
    "polars": lambda data: pl.DataFrame({k: x.to_numpy() for k, x in with_dates(data).items()}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("term", ["lag(x)", "cummean(x)"])
def test_rows_out_of_order_are_reported_and_rows_in_order_are_not(term, kind):
    for data in (NEWEST_FIRST, SHUFFLED):
        with pytest.warns(bme.DataWarning, match="not from earliest to latest. Pass time="):
            bme.GLMM(f"y ~ {term}", KINDS[kind](data), subject="id")
    for data in (DATA, DATA.sort_values("t")):
        model = bme.GLMM(f"y ~ {term}", KINDS[kind](data), subject="id")
        assert not any("time=" in str(note) for note in model.replace().prepared.notes)


def test_the_advice_gives_the_delayed_effect():
    with pytest.warns(bme.DataWarning, match="Pass time='t'"):
        wrong = mcem(bme.GLMM("y ~ lag(x)", NEWEST_FIRST, subject="id"))
    right = mcem(bme.GLMM("y ~ lag(x)", NEWEST_FIRST, subject="id", time="t"))
    slopes = [fit.summary().loc["lag(x)"] for fit in (wrong, right)]
    assert [bool(x["lower"] < 1 < x["upper"]) for x in slopes] == [False, True]
    assert any("time='t'" in message for message in wrong.warnings)


def test_an_order_that_nothing_confirms_is_reported():
    untimed = NEWEST_FIRST.drop(columns="t")
    with pytest.warns(bme.SpecificationWarning, match="no column confirms"):
        bme.GLMM("y ~ x + lag(x)", untimed, subject="id", errors={"x": bme.Classical(sd=0.3)})
    assert not bme.GLMM("y ~ subject_mean(x)", untimed, subject="id").prepared.notes


def test_dates_outweigh_a_counter_of_the_rows():
    data = with_dates(NEWEST_FIRST).assign(visit=lambda d: d.groupby("id").cumcount())
    with pytest.warns(bme.DataWarning, match="by 'seen'"):
        bme.GLMM("y ~ lag(x)", data, subject="id")


@pytest.mark.parametrize(
    "build",
    [
        lambda data: bme.GLMM("y ~ x", data, subject="id", covariance=bme.Autoregressive()),
        lambda data: bme.GLMM("y ~ x", data, subject="id", covariance=bme.Cholesky()),
        lambda data: bme.PoissonAR("I(y > 0) ~ x", data, subject="id"),
        lambda data: bme.ErrorLayer(
            data, subject="id", errors={"y": bme.Classical(sd=0.3)}, exposure="cummean(x)"
        ),
    ],
)
def test_other_parts_that_go_from_visit_to_visit_check_it_too(build):
    with pytest.warns(bme.DataWarning, match="not from earliest to latest"):
        build(SHUFFLED)


def test_a_measurement_of_time_says_nothing_of_the_order():
    slept = pd.Series(np.random.default_rng(0).normal(7, 1, len(DATA)))
    data = DATA.drop(columns="t").assign(sleep_hours=slept)
    assert not bme.GLMM("y ~ x", data, subject="id", covariance=bme.Cholesky()).prepared.notes
