"""Input in another form gives the same fit."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_me as bme
from tests.helpers import KNOWN, VALIDATED, P, gee2, ignoring, ordinal

WORDS = ["none", "mild", "severe"]


def words(codes, **options):
    return pd.Categorical.from_codes(codes, WORDS, **options)


def days(d):
    return pd.Timestamp("2020-02-28") + pd.to_timedelta(d.visit, unit="D")


SAME = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "text ids": lambda d: d.assign(ID="p" + d.ID.astype(str)),
    "categorical ids": lambda d: d.assign(ID=pd.Categorical(d.ID, np.arange(999, 0, -1))),
    "ids beyond floats": lambda d: d.assign(ID=d.ID + 2**60),
    "repeated index": lambda d: d.set_axis(np.zeros(len(d), dtype=int)),
    "floats": lambda d: d.astype(float),
    "objects": lambda d: d.astype(object),
    "small integers": lambda d: d.astype({"S": "int8", "W": "uint8", "visit": "uint8"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda d: d.astype({"treatment": bool}),
    "nullable boolean": lambda d: d.astype({"treatment": "boolean"}),
    "categorical numbers": lambda d: d.astype(
        {"S": "category", "W": "category", "visit": "category"}
    ),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("change", SAME)
def test_the_same_names_and_estimates(small, change):
    errors = {"S": KNOWN["S"], "W": bme.Misclassified(P, truth="X")}
    expected = gee2(small, errors=errors)
    pd.testing.assert_frame_equal(gee2(SAME[change](small), errors=errors), expected, rtol=1e-9)


RELABELLED = {
    "1-3": (lambda d: d.assign(S=d.S + 1, W=d.W + 1), ["S>=2", "S>=3", "W[T.2]", "W[T.3]"]),
    "tens": (
        lambda d: d.assign(S=10 * d.S + 10, W=d.W / 2),
        ["S>=20", "S>=30", "W[T.0.5]", "W[T.1.0]"],
    ),
    "ordered": (
        lambda d: d.assign(S=words(d.S, ordered=True), W=words(d.W, ordered=True)),
        ["S>=mild", "S>=severe", "W[T.mild]", "W[T.severe]"],
    ),
    "polars enum": (
        lambda d: pl.from_pandas(d).with_columns(
            pl.Series("S", np.array(WORDS)[d.S], dtype=pl.Enum(WORDS))
        ),
        ["S>=mild", "S>=severe", "W[T.1]", "W[T.2]"],
    ),
}


@pytest.mark.parametrize("coding", RELABELLED)
def test_any_coding_of_categories_keeps_its_labels(small, coding):
    change, labels = RELABELLED[coding]
    found = gee2(change(small))
    assert list(found.index[:4]) == labels
    np.testing.assert_allclose(found, gee2(small), rtol=1e-9)


def test_a_labelled_matrix_is_matched_by_label_and_needs_no_order(small):
    table = pd.DataFrame(P, index=list("abc"), columns=list("abc")).iloc[[2, 0, 1], [1, 2, 0]]
    data = small.assign(W=np.array(list("abc"))[small.W])
    found = gee2(data, errors={"S": KNOWN["S"], "W": bme.Misclassified(table)})
    np.testing.assert_allclose(found, gee2(small), rtol=1e-9)


@pytest.mark.parametrize(
    "clock",
    [
        days,
        lambda d: days(d).dt.tz_localize("Europe/Oslo"),
        lambda d: days(d).dt.date,
        lambda d: days(d).dt.to_period("D"),
        lambda d: days(d).astype("timestamp[s][pyarrow]"),
        lambda d: d.visit.map(lambda v: datetime.timedelta(days=v)),
        lambda d: pd.Categorical.from_codes(d.visit - 1, ["pre", "mid", "end"], ordered=True),
    ],
)
def test_dates_and_ordered_labels_serve_as_time(small, clock):
    data = small.assign(when=clock(small)).sample(frac=1, random_state=0)
    found = gee2(data, time="when", association_formula="lag")
    pd.testing.assert_frame_equal(found, gee2(small, association_formula="lag"), rtol=1e-8)


def test_without_time_row_order_stands_for_it_and_a_dropped_row_leaves_its_gap(small):
    small.loc[1::6, "treatment"] = np.nan
    with ignoring(bme.DataWarning):
        found = gee2(small.sort_values("visit"), time=None, association_formula="lag")
        pd.testing.assert_frame_equal(found, gee2(small, association_formula="lag"))


def test_names_with_spaces(small):
    names = {"S": "pain score", "W": "diet class", "ID": "study id", "visit": "visit no"}
    found = gee2(
        small.rename(columns=names),
        "`pain score` ~ `diet class` + treatment + C(`visit no`)",
        subject="study id",
        time="visit no",
        errors={names[name]: error for name, error in KNOWN.items()},
    )
    assert found.index[0] == "pain score>=1"
    np.testing.assert_allclose(found, gee2(small), rtol=1e-9)


@pytest.mark.parametrize(("origin", "unit"), [(2020, 1), (-4e4, 365.25), (0, 1e-7), (1.7e9, 3e7)])
def test_any_scale_or_origin_gives_the_same_fit(small, origin, unit):
    small["age"] = np.random.default_rng(0).normal(size=len(small))
    base = gee2(small, "S ~ W + age")
    moved = gee2(small.assign(age=origin + unit * small.age), "S ~ W + age")
    np.testing.assert_allclose(moved.loc["age"] * unit, base.loc["age"], rtol=1e-7)
    np.testing.assert_allclose(moved.loc["W[T.1]"], base.loc["W[T.1]"], rtol=1e-7)
    threshold = moved.estimate["S>=1"] + origin * moved.estimate["age"]
    assert threshold == pytest.approx(base.estimate["S>=1"], rel=1e-7)


def test_powers_of_large_integers_do_not_overflow(small):
    small["days"] = np.random.default_rng(0).integers(10_000, 30_000, len(small))
    small["power"] = small.days.astype(float) ** 5
    np.testing.assert_allclose(gee2(small, "S ~ W + I(days**5)"), gee2(small, "S ~ W + power"))


def test_a_wave_missing_for_everyone_keeps_its_gap(small):
    absent = small[small.visit != 2]
    blank = small.assign(S=small.S.where(small.visit != 2))
    pd.testing.assert_frame_equal(gee2(blank), gee2(absent))
    assert "S is missing in 200 rows" in repr(ordinal(blank))
    some = small[(small.visit != 2) | (small.ID % 2 == 0)].assign(years=lambda d: 5 * d.visit)
    by_visit, by_year = (gee2(some, time=t, association_formula="lag") for t in ("visit", "years"))
    slope = "association[lag]"
    assert by_visit.estimate[slope] == pytest.approx(5 * by_year.estimate[slope])


def test_one_row_a_subject_drops_the_association_by_name(small):
    first = small[small.visit == 1]
    with pytest.warns(bme.SpecificationWarning, match="'association' is dropped"):
        found = gee2(first, "S ~ W + treatment")
    expected = gee2(first, "S ~ W + treatment", association="independence")
    pd.testing.assert_frame_equal(found, expected)


def test_an_unused_category_of_an_exact_covariate_is_left_out(small):
    small["arm"] = pd.Categorical.from_codes(2 * small.treatment, ["placebo", "low", "high"])
    found = gee2(small, "S ~ W + arm")
    assert "arm[T.high]" in found.index
    np.testing.assert_allclose(found, gee2(small, "S ~ W + treatment"))


def test_a_row_without_a_response_still_informs_the_rates(small):
    blank = small.ID > 150
    kept = small.assign(S=small.S.mask(blank), Y=small.Y.mask(blank))
    with ignoring(bme.IdentificationWarning):
        full, partial = (
            gee2(d, errors=VALIDATED).filter(like="[W:", axis=0) for d in (small, kept)
        )
    assert len(full) == 6
    pd.testing.assert_frame_equal(partial, full)


@pytest.mark.parametrize("column", ["treatment", "ID", "visit"])
def test_an_unusable_row_is_dropped_with_its_count_and_column(small, column):
    expected = gee2(small.drop(index=[4, 9]))
    small.loc[[4, 9], column] = np.nan
    with pytest.warns(bme.DataWarning, match=f"2 rows in which '{column}' is missing .rows 4, 9"):
        model = ordinal(small)
    fit = model.fit("gee2")
    assert f"'{column}' is missing" in fit.warnings[0]
    pd.testing.assert_frame_equal(fit.summary()[["estimate", "se"]], expected)


def test_gee2_drops_a_row_without_its_reading_and_says_so(small):
    expected = gee2(small.drop(index=[7]))
    small.loc[7, "W"] = np.nan
    with pytest.warns(bme.DataWarning, match="1 row in which 'W' is missing"):
        pd.testing.assert_frame_equal(gee2(small), expected)


def test_the_callers_frame_is_neither_changed_nor_watched(small):
    before = small.copy()
    model = ordinal(small)
    first = model.naive().fit("gee2").summary()
    pd.testing.assert_frame_equal(small, before)
    small.loc[:, "S"] = 0
    pd.testing.assert_frame_equal(model.naive().fit("gee2").summary(), first)
