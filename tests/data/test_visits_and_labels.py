"""Times, gaps and labels that would silently give another model than the one that was meant."""

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from tests.helpers import KNOWN, estimates, gee2, glmm, ignoring, mcem, on_fitted_rows, ordinal


@pytest.fixture(scope="module")
def data():
    """An autoregression with a GARP of 0.8. 39% of the later visits are skipped."""
    rng, shape = np.random.default_rng(0), (400, 5)
    effects, x = rng.normal(size=(2, *shape))
    for visit in range(1, 5):
        effects[:, visit] += 0.8 * effects[:, visit - 1]
    subject, visit = np.indices(shape)
    columns = {"id": subject, "t": visit, "x": x, "w": x + rng.normal(0, 0.5, shape)}
    columns |= {"y": x + effects, "skipped": (rng.random(shape) < 0.39) & (visit > 0)}
    columns |= {"n": rng.poisson(2, shape), "g": np.where(subject % 2, "north", "south")}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def labelled(data, labels):
    return data.assign(t=pd.Categorical.from_codes(data["t"], labels, ordered=True))


def counts(data):
    return bme.PoissonAR("n ~ x", data, subject="id", time="t")


def cholesky(data, formula="y ~ x", errors=None, **arguments):
    return glmm(data, formula, errors=errors, covariance=bme.Cholesky(**arguments))


@pytest.mark.parametrize("build", [counts, cholesky])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"Week {k}" for k in (0, 1, 2, 6, 12)], "unevenly spaced"),
        (["Baseline", "2 weeks", "1 month", "6 months", "1 year"], "unevenly spaced"),
        (["0", "3", "6", "12", "24"], "unevenly spaced"),
        (["2020-01", "2020-02", "2020-03", "2020-09", "2021-09"], "unevenly spaced"),
        (["Jan", "Feb", "Mar", "Jul", "Dec"], "unevenly spaced"),
        (["Q1 2020", "Q2 2020", "Q3 2020", "Q4 2021", "Q1 2022"], "unevenly spaced"),
        ([f"{month:02}/15/2020" for month in (1, 2, 3, 8, 12)], "unevenly spaced"),
        (["08:00", "09:00", "10:00", "15:00", "20:00"], "unevenly spaced"),
        ([f"20{k}/{k + 1}" for k in (10, 11, 12, 18, 19)], "unevenly spaced"),
        (["Baseline", "T1", "T7", "T13", "T19"], "unevenly spaced"),
        (sorted(f"Week {k}" for k in (0, 4, 8, 12, 16)), "not the order"),
        (sorted(["first", "second", "third", "fourth", "fifth"]), "not the order"),
        ([5, 4, 3, 2, 1], "goes by its values"),
    ],
)
def test_time_labels_that_speak_against_ours_warn(build, labels, message, data):
    with pytest.warns(bme.DataWarning, match=message):
        build(labelled(data, labels))
    assert glmm(labelled(data, labels), "y ~ x").prepared.notes == ()


@pytest.mark.parametrize(
    "labels",
    [
        [f"Month {k}" for k in (0, 6, 12, 18, 24)],
        ["Baseline", "3 months", "6 months", "9 months", "1 year"],
        ["Oct", "Nov", "Dec", "Jan", "Feb"],
        ["screening", "visit-1", "visit-2", "visit-3", "close"],
        ["Baseline", "Visit 2", "Visit 3", "Visit 4", "Visit 5"],
        [f"Cycle {k // 2 + 1} Day {14 * (k % 2) + 1}" for k in range(5)],
        ["6 months before", "3 months before", "baseline", "3 months after", "6 months after"],
        ["Pre 1", "Pre 2", "Post 1", "Post 2", "Post 3"],
    ],
)
def test_those_that_agree_do_not(labels, data):
    assert counts(labelled(data, labels)).prepared.notes == ()


def test_text_times_are_advised_to_become_numbers(data):
    with pytest.raises(bme.DataError, match=r"as numbers or dates.*Only if the visits are evenly"):
        counts(data.assign(t="Week " + data["t"].astype(str)))


@pytest.mark.parametrize("labels", [["low", "medium", "high"], ["<5", "5-9", "10+"]])
def test_an_ordinal_response_in_the_order_of_the_alphabet_warns(labels, small):
    response = np.array(labels)[small["S"]]
    with pytest.warns(bme.DataWarning, match="not the order"):
        ordinal(small.assign(S=pd.Categorical(response, ordered=True)), errors=None)
    stated = small.assign(S=pd.Categorical(response, labels, ordered=True))
    assert ordinal(stated, errors=None).prepared.notes == ()


def test_skipped_visits_warn_and_the_advice_recovers_the_garp(data):
    attended = data[~data["skipped"]]
    with pytest.warns(bme.SpecificationWarning, match="add a row for each"):
        closed_up = mcem(cholesky(attended))
    marked = attended.merge(data[["id", "t"]], how="right")
    wrong, right = (
        fit.summary().loc["garp[I(step == 1)]"] for fit in (closed_up, mcem(cholesky(marked)))
    )
    assert wrong["upper"] < 0.8
    assert right["lower"] < 0.8 < right["upper"]
    assert (
        cholesky(attended, garp="0 + I(step == 1) + I(step == 1):np.log(lag)").prepared.notes == ()
    )


def test_gaps_that_the_covariance_sees_or_that_barely_differ_do_not_warn(data):
    uneven = data.assign(t=data["t"] ** 2)
    assert cholesky(uneven, garp="0 + I(step == 1):C(t)").prepared.notes == ()
    months = pd.Timestamp("2021-01-01") + data["t"].map(lambda k: pd.DateOffset(months=k))
    assert cholesky(data.assign(t=months)).prepared.notes == ()
    with pytest.warns(bme.SpecificationWarning, match="treats all as alike"):
        cholesky(uneven, garp="0 + I(step == 1):g + I(step == 1):x")


@pytest.mark.parametrize("error", [None, bme.Classical(sd=0.5)])
def test_a_row_with_blank_covariates_is_a_row_without_a_response(error, data):
    data = data[data["id"] < 80]
    skipped, options = data["skipped"], {"errors": error and {"w": error}, "innovation": "1 + g"}
    unanswered = data.assign(
        y=data["y"].mask(skipped), w=data["w"].mask(skipped) if error else data["w"]
    )
    blank = unanswered.assign(**{name: data[name].mask(skipped) for name in ("n", "g", "w")})
    with ignoring(bme.IdentificationWarning):
        fits = [mcem(cholesky(x, "y ~ w + n + g", **options)) for x in (unanswered, blank)]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-6)
    pd.testing.assert_frame_equal(*(fit.cov[:6].iloc[:, :6] for fit in fits), rtol=1e-2, atol=1e-6)
    # The skipped visits can still be predicted, from their true covariates.
    wanted = unanswered[skipped][:10].assign(w=data["w"])
    with ignoring(bme.IdentificationWarning), on_fitted_rows():
        expected, found = (
            fit.predict(wanted, covariates="true", draws=8)["estimate"] for fit in fits
        )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    if error:
        assert fits[1].true_values(draws=4).index.equals(data.index[~skipped])


def test_a_dropped_row_keeps_its_place_too(data):
    skipped = data["skipped"]
    with pytest.warns(bme.DataWarning, match="Dropped .* in which 'x' is missing"):
        dropped = mcem(cholesky(data.assign(x=data["x"].mask(skipped))))
    expected = mcem(cholesky(data.assign(y=data["y"].mask(skipped))))
    assert estimates(dropped) == pytest.approx(estimates(expected), abs=1e-6)
    with pytest.warns(bme.DataWarning) as caught:
        cholesky(data.assign(x=data["x"].mask(skipped)), innovation="1 + x")
    assert "The next visit's value stands in" in str(caught[1].message)


def test_steps_between_ordinal_visits_count_a_dropped_row(small):
    lost, options = (small["visit"] == 2) & (small["ID"] % 2 == 0), {"errors": {"S": KNOWN["S"]}}
    with pytest.warns(bme.DataWarning, match="Dropped"):
        found = gee2(
            small.assign(treatment=small["treatment"].mask(lost)),
            association_formula="step",
            **options,
        )
    np.testing.assert_allclose(found, gee2(small[~lost], association_formula="lag", **options))
    with pytest.warns(bme.SpecificationWarning, match="treats all as alike"):
        ordinal(small[~lost], association_formula="step", **options)


@pytest.mark.parametrize(
    "other", ["SOUTH", "South", "south ", " south", "south.", "sou th", "south\xa0"]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_that_differ_only_in_spelling_warn(other, dtype, data):
    data = data.assign(g=data["g"].mask(data["id"] == 2, other).astype(dtype))
    with pytest.warns(bme.DataWarning, match="'g'.*differ only in letter case"):
        glmm(data, "y ~ C(g)")


def test_so_do_ids_and_misclassified_columns(data, small):
    ids = ("p" + data["id"].astype(str)).mask(data.index == 0, "P0")
    with pytest.warns(bme.DataWarning, match="different subjects"):
        glmm(data.assign(id=ids), "y ~ x")
    words = {name: small[name].map({0: "no", 1: "yes", 2: "Yes"}) for name in ("W", "X")}
    with pytest.warns(bme.DataWarning, match="differ only in letter case"):
        ordinal(small.assign(**words), errors={"W": bme.Misclassified(truth="X")})
