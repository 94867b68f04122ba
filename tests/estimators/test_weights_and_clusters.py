"""Sampling weights, the units of a sandwich, and its correction for few of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.linalg import sqrtm
from scipy.stats import t as student

import bayes_me as bme
from bayes_me.studies import simulate_ordinal
from tests.helpers import (
    VALIDATED,
    clinic_panel,
    estimates,
    glmm,
    largest,
    noisy_panel,
    ordinal,
    poisson_ar,
    quietly,
)

NOISY = {"w": bme.Classical(sd=0.6)}


def weighted_and_doubled(data, subject="id"):
    twice = data[subject] % 3 == 0
    copies = data[twice].assign(**{subject: data[subject] + 10_000})
    return data.assign(weight=1.0 + twice), pd.concat([data, copies], ignore_index=True)


def counts():
    data = clinic_panel(1, 90, 4, family="poisson").assign(t=lambda d: d["visit"])
    return data.assign(again=data["x"] + np.random.default_rng(0).normal(0, 0.6, len(data)))


REPLICATED = {"w": bme.Classical(replicates=["w", "again"])}
CASES = {
    "mcem": (lambda d, **x: glmm(d, errors=NOISY, **x), noisy_panel, "mcem", 1e-4),
    "groups": (
        lambda d, **x: glmm(d, "y ~ w + (t | id) + (1 | clinic)", errors=NOISY, **x),
        lambda: clinic_panel(8, 6), "mcem", 1e-4,
    ),
    "corrected": (
        lambda d, **x: glmm(d, errors={"w": bme.Classical(replicates=["w", "w_again"])}, **x),
        noisy_panel, "corrected", 1e-4,
    ),
    "calibration": (lambda d, **x: glmm(d, errors=NOISY, **x), noisy_panel, "calibration", 1e-4),
    "counts": (lambda d, **x: poisson_ar(d, "y ~ x + (1 | rater)", **x), counts, "mcem", 0.2),
    "gql": (lambda d, **x: poisson_ar(d, "y ~ w", errors=REPLICATED, **x), counts, "gql", 1e-4),
    "gee2": (
        lambda d, **x: ordinal(d, errors=VALIDATED, **x),
        lambda: simulate_ordinal(300, validation=0.5, seed=1).data, "gee2", 1e-4,
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (x in ("groups", "counts"))) for x in CASES]
)
def test_a_weight_of_two_is_the_subject_entered_twice(case):
    model, data, method, gap = CASES[case]
    weighted, doubled = weighted_and_doubled(data(), "ID" if method == "gee2" else "id")
    ours, theirs = (
        quietly(model(weighted, weights="weight"), method),
        quietly(model(doubled), method),
    )
    table = theirs.summary().query("se > 0")
    assert (
        largest((ours.summary()["estimate"][table.index] - table["estimate"]) / table["se"]) < gap
    )
    unweighted = quietly(model(weighted), method).summary()
    assert ((unweighted["estimate"] - table["estimate"]) / table["se"]).abs().max() > 0.2
    if method == "mcem":
        assert ours.loglik == pytest.approx(theirs.loglik, abs=gap + 4 * ours.loglik_mcse)


@pytest.mark.parametrize("case", ["gql", "gee2"])
def test_the_sandwich_counts_a_weighted_subject_once(case):
    model, data, method, _ = CASES[case]
    subject = "ID" if method == "gee2" else "id"
    weighted, doubled = weighted_and_doubled(data(), subject)
    ours = quietly(
        model(weighted.assign(weight=1000 * weighted["weight"]), weights="weight"), method
    )
    theirs = quietly(
        model(doubled.assign(person=doubled[subject] % 10_000), cluster="person"), method
    )
    pd.testing.assert_series_equal(ours.summary()["se"], theirs.summary()["se"], rtol=1e-5)


def test_an_oversampled_validation_stratum_gives_the_error_of_the_population():
    data = clinic_panel(20, 6, 1).assign(size=lambda d: np.where(d["id"] % 4, 20, 1))
    data["true"] = data["x"].where(data["size"] == 1)
    repeated = data.loc[data.index.repeat(data["size"])].reset_index(drop=True)
    errors = {"w": bme.Calibrated(truth="true")}
    ours = quietly(bme.GLMM("y ~ w", data, errors=errors, weights="size"), "corrected")
    theirs = quietly(bme.GLMM("y ~ w", repeated, errors=errors), "corrected")
    assert estimates(ours) == pytest.approx(estimates(theirs), rel=1e-4)


@pytest.mark.slow
def test_what_follows_a_weighted_fit_is_weighted_too():
    model, data, *_ = CASES["gql"]
    weighted, doubled = weighted_and_doubled(data())
    fits = quietly(model(weighted, weights="weight"), "gql"), quietly(model(doubled), "gql")
    ours, theirs = (fit.fitted_by_time().drop(columns="rows") for fit in fits)
    pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3)  # an SD has n - 1 in it

    model, data, *_ = CASES["gee2"]
    data = data()
    rich = data.groupby("ID")["W"].transform("mean") > 1
    doubled = pd.concat([data, data[rich].assign(ID=data["ID"] + 10_000)], ignore_index=True)
    fits = (
        quietly(model(data.assign(weight=1.0 + rich), weights="weight"), "gee2"),
        quietly(model(doubled), "gee2"),
    )
    unread = data.iloc[:1].assign(ID=-1, W=np.nan)[["ID", "visit", "W", "treatment"]]
    ours, theirs = (fit.predict(unread, draws=4).iloc[0, :3] for fit in fits)
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.parametrize(
    ("term", "unit", "is_crossed"),
    [
        ("(1 | id/side)", "id", False),
        ("(1 | clinic/ward)", "clinic", False),
        ("(1 | clinic:side)", "clinic", False),
        ("(1 | rater)", "id", True),
    ],
)
def test_the_default_units_are_independent_sets_of_subjects(term, unit, is_crossed):
    data = clinic_panel(25, 4, 4).assign(side=lambda d: d["visit"] % 2)
    units = glmm(data, f"y ~ z + {term}").prepared.units
    assert units.cluster.tolist() == data.groupby("id")[unit].first().tolist()
    assert units.is_crossed == is_crossed


@pytest.mark.slow
def test_one_visit_to_another_clinic_leaves_the_clinics_few():
    data = clinic_panel(6, 10, 3).assign(arm=lambda d: d["clinic"] % 2, weight=1.0)
    moved = data.assign(clinic=data["clinic"].mask(data.index == 0, 2))
    formula = "y ~ arm + (1 | clinic)"
    fits = [quietly(glmm(x, formula, weights="weight"), "mcem") for x in (data, moved)]
    assert [fit.details["degrees_of_freedom"] for fit in fits] == pytest.approx([4, 4], 0.01)
    assert fits[1].summary().loc["arm", "se"] == pytest.approx(
        fits[0].summary().loc["arm", "se"], 0.1
    )
    assert any("6 clusters" in message for message in fits[1].warnings)


def test_independent_rows_get_the_sandwich_of_least_squares():
    data = clinic_panel(60, 3, 1).assign(weight=lambda d: 1 + d["id"] % 4)
    fit = quietly(bme.GLMM("y ~ x + z", data, weights="weight", cluster="clinic"), "mcem")
    wanted = smf.wls("y ~ x + z", data, weights=data["weight"]).fit()
    design, squares = wanted.model.wexog, 0
    pull = np.linalg.pinv(design)
    for rows in data.groupby("clinic").indices.values():
        left = np.eye(len(rows)) - design[rows] @ pull[:, rows]
        squares += (pull[:, rows] @ np.linalg.solve(sqrtm(left), wanted.wresid.iloc[rows])) ** 2
    np.testing.assert_allclose(
        fit.summary()[["estimate", "se"]][:3].T, [wanted.params, np.sqrt(squares)], 1e-4
    )
    assert np.isnan(fit.aic)
    with pytest.raises(bme.SpecificationError, match="no AIC"):
        bme.compare({"weighted": fit}).aic()


@pytest.mark.parametrize("method", ["mcem", "corrected"])
def test_few_clusters_get_the_t_test_of_their_means(method):
    data = clinic_panel(8, 5, 2).assign(arm=lambda d: d["clinic"] % 2)
    fit = quietly(glmm(data, "y ~ arm", cluster="clinic"), method)
    wanted = smf.ols("y ~ arm", data.groupby("clinic").mean()).fit()
    row = fit.summary().loc["arm"]
    assert row[["se", "p_value"]].tolist() == pytest.approx(
        [wanted.bse["arm"], wanted.pvalues["arm"]], 1e-4
    )
    assert row["upper"] - row["estimate"] == pytest.approx(student.ppf(0.975, 6) * row["se"])
    assert "t with 6 degrees" in repr(fit)
    assert any("8 clusters" in message for message in fit.warnings)


@pytest.mark.slow
def test_the_sandwich_of_crossed_groups_is_near_the_likelihoods_when_that_is_right():
    rng = np.random.default_rng(0)
    subject, item = np.indices((150, 12)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "item": item, "hard": item % 2, "z": rng.normal(size=1800)})
    data["y"] = rng.normal(size=150)[subject] + rng.normal(size=12)[item] + rng.normal(size=1800)
    model = bme.GLMM("y ~ hard + z + (1 | id) + (1 | item)", data, subject="id")
    robust, plain = (quietly(model, method).summary()["se"] for method in ("corrected", "mcem"))
    assert (robust / plain).between(0.8, 1.25).all()


def test_nuts_refuses_weights_and_says_that_it_ignores_clusters():
    data = clinic_panel().assign(weight=2.0)
    for attempt in (lambda model: model.fit(), lambda model: model.pymc_model()):
        with pytest.raises(bme.SpecificationError, match="no sampling weights"):
            attempt(glmm(data, weights="weight"))
    fit = quietly(glmm(data, cluster="clinic"), "nuts", draws=20, tune=20, chains=1)
    assert any("Add (1 | clinic)" in message for message in fit.warnings)
    with pytest.warns(bme.SpecificationWarning, match="scale them"):
        glmm(data.assign(weight=50.0), "y ~ z + (1 | clinic)", weights="weight")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z", {"weights": "z"}, "above zero"),
        ("y ~ z", {"weights": "size"}, "change within a subject"),
        ("y ~ z", {"weights": [1, 2]}, "name of a column"),
        ("y ~ z", {"cluster": "rater"}, "changes within a subject"),
        ("y ~ z", {"cluster": "one"}, "has one level"),
        ("y ~ z + (1 | clinic)", {"cluster": "id"}, "several levels of cluster"),
    ],
)
def test_bad_weights_and_clusters_are_refused(formula, options, message):
    data = clinic_panel().assign(size=lambda d: 1 + d["visit"], one=1)
    with pytest.raises(ValueError, match=message):
        glmm(data, formula, **options)
