"""Misclassification in a GLMM: references, closed forms, and what is left undetermined."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, logit

import bayes_me as bme
from bayes_me import Misclassified
from tests.helpers import (
    MISREAD,
    MIXED_TRUTH,
    NOISY,
    RATES,
    estimates,
    largest,
    mcem,
    misread,
    mixed_errors_panel,
    model_of,
    quietly,
    read_data,
    reference,
    short_nuts,
)

SLOW = partial(pytest.param, marks=pytest.mark.slow)
LONG = partial(pytest.param, marks=pytest.mark.long)
SLOPE = "w[T.1]"


def two_by_two(n_rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n_rows)
    y = 1 * (rng.random(n_rows) < expit(x - 0.5))
    return pd.DataFrame({"x": x, "y": y, "w": misread(x, RATES, rng), "u": misread(y, RATES, rng)})


def case_control(data=None, **error):
    """By default, of 2,000 simulated subjects of whom 300 are validated."""
    if data is None:
        data = two_by_two(2000).assign(x=lambda d: d["x"].where(d.index < 300))
    errors = {"w": Misclassified(**{"truth": "x", **error})}
    return bme.GLMM("y ~ w", data, family="bernoulli", errors=errors)


def proxy(data=None):
    """By default, of 5,000 simulated rows of which 300 are validated."""
    if data is None:
        rng = np.random.default_rng(0)
        x, z = rng.integers(2, size=(2, 5000))
        y = rng.normal(0.3 * x - 0.3 * z, 0.5)
        w = 1 * (rng.logistic(size=5000) < 3 * x - 1.5 - y)
        data = pd.DataFrame({"y": y, "z": z, "w": w, "x": pd.Series(x[:300])}, index=range(5000))
    errors = {"w": Misclassified(truth="x", formula="1 + y + z", exposure="1")}
    return bme.GLMM("y ~ w + z", data, errors=errors)


@pytest.mark.parametrize(
    ("key", "formula"), [("rates_free_of_y", None), ("rates_depend_on_y", "y")]
)
def test_the_case_control_study(key, formula):
    expected, model = (
        reference("misclassified")["herpes"]["log_odds_ratio"],
        case_control(read_data("herpes"), formula=formula),
    )
    found = mcem(model).summary().loc[SLOPE]
    assert found["estimate"] == pytest.approx(expected[key][0], abs=0.01 * expected[key][1])
    assert found["se"] == pytest.approx(expected[key][1], rel=0.01)
    assert estimates(mcem(model.naive()))[SLOPE] == pytest.approx(expected["naive"], abs=1e-4)


def test_a_reading_that_depends_on_a_continuous_response():
    data = read_data("proxy")
    expected, table = reference("misclassified")["proxy"], mcem(proxy(data)).summary()
    for ours, theirs in [(SLOPE, "w"), ("z", "z")]:
        value, se = expected["terms"][theirs]
        assert table.loc[ours, "estimate"] == pytest.approx(value, abs=0.5 * se)
    naive = proxy(data).replace(data=data.query("x.isna()"), errors=None)  # unvalidated rows
    assert estimates(mcem(naive))["w"] == pytest.approx(expected["naive_w"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [case_control, LONG(partial(case_control, formula="y")), LONG(proxy)]
)
def test_the_posterior_agrees_with_the_maximum(build):
    best, drawn = (x(build()).summary().loc[SLOPE] for x in (mcem, short_nuts))
    assert drawn["estimate"] == pytest.approx(best["estimate"], abs=0.4 * best["se"])
    assert drawn["se"] == pytest.approx(best["se"], rel=0.25)


@pytest.mark.parametrize(
    ("method", "matrix"),
    [
        ("mcem", RATES),
        ("corrected", RATES),
        # These surrogates are whole numbers, though no indicators.
        ("corrected", [[0.8, 0.2], [0.4, 0.6]]),
        ("corrected", [[1, 0], [0.5, 0.5]]),
    ],
)
def test_a_table_is_corrected_by_the_inverse_matrix(method, matrix):
    data = two_by_two()
    data["w"] = misread(data["x"].to_numpy(), matrix, np.random.default_rng(1))
    table = np.log(pd.crosstab(data["y"], data["w"]).to_numpy() @ np.linalg.inv(matrix))
    model = bme.GLMM("y ~ w", data, family="bernoulli", errors={"w": Misclassified(matrix)})
    expected = table[1, 1] - table[1, 0] - table[0, 1] + table[0, 0]
    assert estimates(model.fit(method, progress=False))[SLOPE] == pytest.approx(expected, abs=1e-5)


def test_a_misread_response_gives_rogan_and_gladens_prevalence_and_bayes_rule():
    data = two_by_two()
    fit = mcem(bme.GLMM("u ~ x", data, family="bernoulli", errors={"u": MISREAD}))
    prevalence = ((data.groupby("x")["u"].mean() - 0.1) / 0.75).to_numpy()
    assert estimates(fit)["x"] == pytest.approx(np.diff(logit(prevalence)).item(), abs=1e-5)
    assert fit.predict(data[:20], draws=20)["estimate"].tolist() == pytest.approx(
        prevalence[data["x"][:20]], abs=1e-5
    )
    joint = np.array([1 - prevalence, prevalence])[:, data["x"]] * RATES[:, data["u"]]
    found = fit.true_values(draws=10)["u"].to_numpy()
    np.testing.assert_allclose(found, (joint / joint.sum(axis=0)).T, atol=1e-5)


def test_a_prior_counts_as_validated_readings_under_mcem():
    data, counts = two_by_two(), (100 * RATES).astype(int)
    truth, reading = np.indices((2, 2)).reshape(2, -1).repeat(counts.ravel(), axis=1)
    other = Misclassified(truth="truth", validation=pd.DataFrame({"truth": truth, "w": reading}))
    known, prior, external = (
        mcem(bme.GLMM("y ~ w", data, family="bernoulli", errors={"w": error})).summary()
        for error in (MISREAD, Misclassified(RATES, concentration=100), other)
    )
    pd.testing.assert_frame_equal(prior, external, atol=1e-4)
    assert prior.loc[SLOPE, "se"] > known.loc[SLOPE, "se"]
    # The table has no information to spare, so the rates keep their binomial errors.
    assert prior.loc["misclassification[w:0->1]", "se"] == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize("method", ["corrected", SLOW("mcem")])
@pytest.mark.parametrize(
    ("term", "scores"),
    [("I(w > 0)", [0, 1, 1]), SLOW("I(1 * w)", [0, 1, 2]), SLOW("w.isin([1])", [0, 1, 0])],
)
def test_a_recoding_or_a_trend_is_of_the_true_category(term, scores, method):
    rng, matrix = np.random.default_rng(0), 0.7 * np.eye(3) + 0.1
    x = rng.integers(3, size=4000)
    y = np.take(scores, x) + rng.normal(size=len(x))
    data = pd.DataFrame({"y": y, "w": misread(x, matrix, rng)})
    model = bme.GLMM(f"y ~ {term}", data, errors={"w": Misclassified(matrix)})
    found, naive = (quietly(m, method).summary().iloc[1] for m in (model, model.naive()))
    assert abs(found["estimate"] - 1) < 3 * found["se"] < 1 - naive["estimate"]


def test_the_corrected_errors_with_estimated_rates_are_the_jackknifes():
    data = mixed_errors_panel(400, 1)
    data["known"], data["batch"] = data["s"].where(data.index % 5 < 2), np.arange(400) // 20
    errors = {"v": Misclassified(truth="known")}
    fit = quietly(bme.GLMM("y ~ v", data, errors=errors), "corrected")

    def by_hand(rows):
        matrix = pd.crosstab(rows["known"], rows["v"], normalize="index").to_numpy()
        s = rows["known"].fillna(pd.Series(np.linalg.inv(matrix)[rows["v"], 1], rows.index))
        return np.average(rows["y"], weights=s) - np.average(rows["y"], weights=1 - s)

    left_out = np.array([by_hand(data.drop(row)) for row in data.index])
    found = fit.summary().loc["v[T.1]"]
    assert found["estimate"] == pytest.approx(by_hand(data), abs=1e-5)
    assert found["se"] == pytest.approx(left_out.std() * np.sqrt(399), rel=0.03)
    pulls = fit.influence["v[T.1]"]
    assert np.corrcoef(pulls, by_hand(data) - left_out)[0, 1] > 0.999


def test_rates_that_nothing_determines_are_refused():
    with pytest.raises(bme.SpecificationError, match="readings alone cannot tell"):
        Misclassified()
    with pytest.raises(bme.SpecificationError, match=r"Nothing determines.*w:0->1\|y"):
        case_control(truth=None, formula="y")
    with pytest.raises(bme.SpecificationError, match="no better than chance"):
        Misclassified(sensitivity=0.3, specificity=0.6)
    model = case_control(truth=None, sensitivity=pm.Beta.dist(40, 10), specificity=0.9)
    with pytest.raises(bme.SpecificationError, match=r"takes no priors.*sensitivity"):
        model.fit("mcem")


@pytest.mark.parametrize(
    ("prior", "is_doubted"), [SLOW((1, 1), True), LONG((3, 1), True), SLOW((80, 20), False)]
)
def test_priors_that_let_the_labels_switch_are_reported(prior, is_doubted):
    rates = {name: pm.Beta.dist(*prior) for name in ("sensitivity", "specificity")}
    fit = quietly(case_control(truth=None, **rates), "nuts", draws=100, chains=1)
    assert any("labels of its true categories" in text for text in fit.warnings) == is_doubted


def test_a_handful_of_validated_rows_is_reported():
    data = two_by_two()
    data["known"] = data["x"].where(data.index < 6)
    model = bme.GLMM("y ~ w", data, family="bernoulli", errors={"w": Misclassified(truth="known")})
    assert any("labels of its true" in text for text in quietly(model, "mcem").warnings)


def test_a_differential_error_may_be_stated_by_its_coefficients():
    data, rng = two_by_two(), np.random.default_rng(1)
    data["w"] = np.where(
        rng.random(len(data)) < expit(2 * data["y"] * (1 - 2 * data["x"]) - 2),
        1 - data["x"],
        data["x"],
    )
    stated = {"0->1|Intercept": -2, "0->1|y": 2, "1->0|Intercept": -2, "1->0|y": -2}
    fixed = {f"misclassification[w:{name}]": value for name, value in stated.items()}
    errors = {"w": Misclassified(formula="y")}
    model = bme.GLMM("y ~ w", data, family="bernoulli", errors=errors, fixed=fixed)
    found, naive = (mcem(m).summary().loc[SLOPE] for m in (model, model.naive()))
    assert abs(found["estimate"] - 1) < 3 * found["se"] < naive["estimate"] - 1
    with pytest.raises(bme.SpecificationError, match="validated rows alone"):
        model.fit("corrected")
    assert model.replace(family="probit").fixed == fixed


def test_a_misread_response_goes_with_a_history_term_and_costs_only_its_own_parameters():
    data = mixed_errors_panel(60, 3, kind="bernoulli").assign(known=lambda d: d["y"][::2])
    errors = {"y": Misclassified(truth="known", formula="z"), "w": NOISY}
    with pytest.warns(bme.DataWarning, match="lag"):
        assert "lag(w)" in repr(model_of("bernoulli", data, "y ~ w + lag(w)", errors=errors))
    fits = {
        label: mcem(bme.GLMM("u ~ x", two_by_two(), family="bernoulli", errors={"u": error}))
        for label, error in [("known", MISREAD), ("sure", Misclassified(RATES, concentration=1e5))]
    }
    assert largest(bme.compare(fits).aic()["difference"]) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("kind", ["gaussian", "bernoulli"])
def test_groups_beyond_the_subject(kind):
    """Large clinics give nearly the same fit as random effects and as fixed ones."""
    data = mixed_errors_panel(240, 2, kind=kind).eval("clinic = id % 4")
    shift = np.array([-1, 0, 0.4, 1])[data["clinic"]]
    data["z"] += shift / 0.3  # which the response then lacks
    errors = {"v": Misclassified(RATES, exposure="1 + x")}
    random, fixed = (
        quietly(model_of(kind, data, f"y ~ x + v + z + {term}", errors=errors), "mcem").summary()
        for term in ("(1 | clinic)", "C(clinic)")
    )
    random, fixed = (table.loc[["x", "v[T.1]"]] for table in (random, fixed))
    assert ((random["estimate"] - fixed["estimate"]).abs() < 0.2 * fixed["se"]).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *(("bernoulli", method) for method in ("nuts", "mcem", "corrected")),
        *(("counts", method) for method in ("nuts", "mcem")),
        *(("ordinal", method) for method in ("nuts", "gee2")),
    ],
)
def test_each_model_recovers_correlated_truths_and_its_naive_fit_does_not(kind, method):
    model = model_of(kind, mixed_errors_panel(1000, 5, kind=kind))
    truth = pd.Series(MIXED_TRUTH) / (2 if kind == "counts" else 1)
    fit = quietly(model, method)
    naive = quietly(model.naive(), "gee2" if kind == "ordinal" else "mcem")
    found, missed = (x.summary().loc[truth.index] for x in (fit, naive))
    assert fit.converged
    assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all()
    assert ((missed["estimate"] - truth).abs() > 3 * missed["se"]).any()
