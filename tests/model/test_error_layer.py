"""Every way to describe an error, on a Gaussian response, against dense joint normals."""

import re

import numpy as np
import pymc as pm
import pytest

import bayes_me as bme
from bayes_me import Berkson, Calibrated, Cholesky, Classical
from bayes_me.model.names import parameter_names
from tests.helpers import estimates, glmm, ignoring, mcem, noisy_panel, short_nuts
from tests.oracles.mixed import Covariate, gaussian_loglik, newton_check

W = Covariate("w", ["w"])
SECOND_ORDER = Cholesky(garp="0 + I(step == 1) + I(step == 2)", innovation="1 + z")
CASES = {
    "correlation": (
        {"w": Classical(variance=0.36, correlation=0.3, exposure="1")},
        [Covariate("w", ["w"], correlation=0.3, exposure=["Intercept"])],
    ),
    "reliability": ({"w": Classical(reliability=0.8)}, [W]),
    "replicates": (
        {"true": Classical(replicates=["w", "w_again"], correlation=0.2)},
        [Covariate("true", ["w", "w_again"], correlation=0.2)],
    ),
    "validation": ({"w": Classical(truth="x_seen")}, [Covariate("w", ["w"], truth="x_seen")]),
    "subject level, validated": (
        {"r": Classical(level="subject", truth="s_seen")},
        [Covariate("r", ["r"], truth="s_seen", per_subject=True)],
    ),
    "calibration estimated": (
        {"w_biased": Calibrated(truth="x_seen", formula="1 + z")},
        [Covariate("w_biased", ["w_biased"], truth="x_seen")],
    ),
    "Berkson estimated": (
        {"assigned": Berkson(truth="exposed", correlation=0.25)},
        [Covariate("assigned", [], truth="exposed", correlation=0.25, berkson=True)],
    ),
    "four at once": (
        {
            "w_biased": Calibrated(intercept=3, slope=2, coefficients={"z": 0.5}, sd=1),
            "v": Classical(sd=0.5, correlation=0.36),
            "r": Classical(level="subject"),
            "assigned": Berkson(sd=0.6),
        },
        [
            Covariate("w_biased", ["w_biased"], exposure=["Intercept", "z", "assigned"]),
            Covariate("v", ["v"], correlation=0.36, exposure=["Intercept", "z", "assigned"]),
            Covariate("r", ["r"], per_subject=True, exposure=["Intercept", "z", "assigned"]),
            Covariate("assigned", [], berkson=True),
        ],
    ),
}


@pytest.fixture(scope="module")
def data():
    panel = noisy_panel()
    panel.loc[panel.index % 11 == 0, "y"] = np.nan
    return panel.drop(index=[1, 5, 6, 7, 50]).sample(frac=1, random_state=0)


def in_order(data):
    return data.sort_values(["id", "t"])


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_joint_normal_density(case, data):
    errors, covariates = CASES[case]
    covariance = SECOND_ORDER if list(CASES).index(case) % 2 else bme.RandomIntercept()
    fit = mcem(glmm(data, f"y ~ {' + '.join(errors)} + z", errors=errors, covariance=covariance))
    assert fit.details["integration"] == "exact"
    expected = gaussian_loglik(in_order(data), covariates, estimates(fit))
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_row_errors_and_an_interaction_reach_the_maximum_with_its_standard_errors(data):
    data = data.assign(sd=data["sd"].where(data["t"] != 1, 0)).query("id < 35")
    fit = mcem(glmm(data, "y ~ w_sd * z", errors={"w_sd": Classical(sd="sd", exposure="1")}))
    values, table = estimates(fit), fit.summary()
    assert values["error_var[w_sd]"] == pytest.approx(np.mean(data["sd"][data["sd"] > 0] ** 2))
    values["error_var[w_sd]"] = 1
    covariates = [Covariate("w_sd", ["w_sd"], sd="sd", exposure=["Intercept"])]
    names = [n for n in table.index if not n.startswith(("error_var", "reliability"))]
    step, se = newton_check(
        lambda p: gaussian_loglik(in_order(data), covariates, p), values, names, table["se"][names]
    )
    np.testing.assert_allclose(step, 0, atol=2e-3)
    np.testing.assert_allclose(table["se"][names], se, rtol=2e-3)


def test_reliability_is_the_truths_share_of_a_readings_variance(data):
    values = estimates(fit := mcem(glmm(data, errors={"w": Classical(reliability=0.8)})))
    truth = np.var(values["exposure[w|z]"] * data["z"])
    truth += values["exposure_between[w]"] + values["exposure_within[w]"]
    assert truth / (truth + values["error_var[w]"]) == pytest.approx(0.8)
    assert fit.reliability().loc["w"].tolist() == [0.8, 0, 0.8, 0.8]


def test_a_copied_reading_counts_once(data):
    errors = {"r_once": Classical(level="subject", sd=1)}
    fit = mcem(model := glmm(data, "y ~ r_once + z", errors=errors))
    once = in_order(data)
    once = once.assign(r_once=once["r_once"].where(~once["id"].duplicated()))
    covariates = [Covariate("r_once", ["r_once"], per_subject=True)]
    assert fit.loglik == pytest.approx(gaussian_loglik(once, covariates, estimates(fit)), abs=1e-4)
    assert "60 readings" in repr(model)


def test_as_the_error_vanishes_the_fit_becomes_the_naive_one(data):
    naive = mcem(glmm(data, errors={"w": Classical(sd=0.5)}).naive()).summary()
    gaps = []
    for sd in (0.3, 0.03, 0):
        table = mcem(glmm(data, errors={"w": Classical(sd=sd)})).summary().loc[naive.index]
        gaps.append((table - naive)[["estimate", "se"]].abs().max(axis=None))
    assert gaps[0] > 0.02
    assert gaps[1] == pytest.approx(gaps[0] / 100, rel=0.2)  # the bias is of order sd^2
    assert gaps[2] < 1e-6


@pytest.mark.parametrize("argument", ["sd", "reliability"])
def test_a_prior_on_the_size_is_for_nuts(argument, data):
    prior = {"sd": pm.LogNormal.dist(np.log(0.6), 0.02), "reliability": pm.Beta.dist(1600, 400)}
    model = glmm(data, errors={"w": Classical(**{argument: prior[argument]})})
    name, mean, sd = {
        "sd": ("error_var[w]", 0.36, 0.36 * 0.04),
        "reliability": ("reliability[w]", 0.8, 0.4 / 2000**0.5),
    }[argument]
    row = short_nuts(model).summary().loc[name]
    assert row["estimate"] == pytest.approx(mean, abs=4 * row["mcse"] + 0.1 * sd)
    assert row["se"] == pytest.approx(sd, rel=0.2)
    with pytest.raises(bme.SpecificationError, match=r"MCEM takes no priors.*'w'"):
        mcem(model)


def test_one_row_a_subject_drops_what_needs_repeats():
    data = noisy_panel(300, 1)
    with pytest.warns(bme.SpecificationWarning, match="without 'var_subject'"):
        model = glmm(data, "y ~ true + z", errors={"true": Classical(replicates=["w", "w_again"])})
    fit = mcem(model)
    assert "exposure_within[true]" not in fit.summary().index
    expected = gaussian_loglik(data, [Covariate("true", ["w", "w_again"])], estimates(fit))
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


def test_a_variance_at_zero_is_named_and_the_rest_stands(data):
    # Centred within subjects, the truth can have no variance between them.
    centred = data.assign(w=data["w"] - data.groupby("id")["w"].transform("mean"))
    errors = {"w": Classical(sd=0.3, exposure="1")}
    with pytest.warns(bme.IdentificationWarning, match=r"'exposure_between\[w\]' is on the bound"):
        free = mcem(glmm(centred, errors=errors)).summary()
    held = mcem(glmm(centred, errors=errors, fixed={"exposure_between[w]": 0})).summary()
    assert np.isnan(free.loc["exposure_between[w]", "se"])
    columns = ["estimate", "se"]
    np.testing.assert_allclose(free[columns][:5], held[columns][:5], rtol=1e-4)


REFUSED = [
    ("y ~ w + z", {"w": Classical()}, "cannot tell the error of 'w'.*replicates=.*truth="),
    ("y ~ r_once", {"r_once": Classical(level="subject")}, "cannot tell the error"),
    ("y ~ r_once", {"r_once": Classical(sd=1)}, "never changes within a subject.*level='subject'"),
    ("y ~ assigned", {"assigned": Berkson()}, "cannot tell the error"),
    ("y ~ w + z", {"w": Classical(sd=3)}, "more than the data allow.*variance below"),
    ("y ~ w + z", {"w": Classical(reliability=0.02)}, "a reliability above"),
    ("y ~ w + x", {"w": Classical(sd=0.7), "x": Classical(sd=0.7)}, "shrink together.*'w'.*'x'"),
    ("y ~ np.exp(w * z) + w:z", {"w": Classical(sd=0.5)}, r"Term 'np.exp\(w \* z\)' cannot be"),
    ("y ~ np.log(sd - 0.28)", {"sd": Classical(sd=0.1)}, r"'np.log\(sd - 0.28\)' cannot be"),
    ("y ~ w + I(w > 9.5 * z)", {"w": Classical(sd=0.5)}, r"Term 'I\(w > 9.5 \* z\)' cannot"),
    ("y ~ I(w - w.mean())", {"w": Classical(sd=0.5)}, "cannot be built from a row's true value"),
    ("y ~ np.abs(w - 1)", {"w": Classical(sd=0.5)}, r"'np.abs\(w - 1\)' cannot be built"),
    ("y ~ C(w)", {"w": Classical(sd=0.5)}, r"'C\(w\)'"),
    ("y ~ z", {"w": Classical(sd=0.5)}, "must name columns of the formula"),
    ("y ~ z", {"y": Classical(sd=0.5)}, "'y' is the response"),
    ("y ~ w", {"w": bme.Misclassified(truth="x")}, "at most 30 categories"),
    ("y ~ w + x", {"w": Classical(truth="x")}, "also in the formula"),
    ("y ~ w", {"w": Classical(sd=0.5, exposure="1 + y")}, "error-free covariates only"),
    ("y ~ w", {"w": Classical(truth="x_seen", correlation=1)}, "correlation below 1"),
    ("y ~ w", {"w": Classical(level="subject", truth="x")}, "exact values of 'w' disagree"),
    ("y ~ w", {"w": Classical(sd="z")}, "'z' gives the error's size, but is negative"),
    ("y ~ w", {"w": Calibrated(slope=2, formula="1 + z", sd=1)}, "needs a value for 'z'"),
    ("y ~ w", {"w": Berkson(sd=1, level="subject")}, "exact values of 'w' disagree"),
]


@pytest.mark.parametrize(("formula", "errors", "message"), REFUSED)
def test_what_cannot_be_corrected_is_refused(formula, errors, message, data):
    with pytest.raises((bme.SpecificationError, bme.DataError), match=message):
        glmm(data, formula, errors=errors)


@pytest.mark.parametrize("term", ["np.exp(w)", "np.log(r)", "bs(w, df=4)"])
def test_a_likelihood_refuses_a_smooth_term_by_name(term, data):
    model = glmm(data, f"y ~ {term}", errors={"r" if "(r" in term else "w": Classical(sd=0.5)})
    with pytest.raises(bme.SpecificationError, match=re.escape(f"Term {term!r} cannot be built")):
        mcem(model)


def test_the_largest_admissible_variance_is_the_residual_variance_of_the_readings(data):
    residual = np.polyfit(data["z"], data["w"], 1, full=True)[1][0] / (len(data) - 2)
    with pytest.raises(bme.SpecificationError, match=f"variance below {residual:.3g} "):
        glmm(data, errors={"w": Classical(variance=1.001 * residual)})
    with ignoring(bme.SpecificationWarning):
        glmm(data, errors={"w": Classical(variance=0.999 * residual)})


@pytest.mark.parametrize("argument", ["garp", "innovation"])
def test_error_prone_covariates_stay_out_of_the_covariance(argument, data):
    with pytest.raises(bme.SpecificationError, match=r"error-free covariates only\. Remove 'w'"):
        glmm(data, errors={"w": Classical(sd=0.5)}, covariance=Cholesky(**{argument: "1 + w"}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Classical(sd=1, variance=1), "size once"),
        (lambda: Classical(sd=-1), "not negative"),
        (lambda: Classical(reliability=0), "above 0"),
        (lambda: Classical(sd=1, correlation=2), "between 0 and 1"),
        (lambda: Classical(replicates="w1"), "a list"),
        (lambda: Classical(sd=pm.Normal.dist()), "its prior reaches beyond"),
        (lambda: Calibrated(sd=1), "how they are biased"),
        (lambda: Calibrated(slope=0), "says nothing"),
    ],
)
def test_bad_statements_are_refused(make, message):
    with pytest.raises(bme.SpecificationError, match=message):
        make()


def test_the_size_is_a_keyword():
    with pytest.raises(TypeError):
        Classical(0.8)


def test_data_that_contradict_the_stated_size_warn(data):
    seen = np.nanmean((data["w"] - data["x_seen"]) ** 2)
    with pytest.warns(bme.SpecificationWarning, match=f"validated rows give {seen:.3g}"):
        glmm(data, errors={"w": Classical(sd=0.2, truth="x_seen")})
    with pytest.warns(bme.SpecificationWarning, match="changes between visits allow at most"):
        glmm(data, "y ~ r", errors={"r": Classical(sd=1.6)})


def test_readings_that_were_mostly_copied_warn(data):
    copied = data.assign(r=data["r_once"].where(data["id"] > 10, data["r"]))
    with pytest.warns(bme.DataWarning, match="never change in 49 of"):
        glmm(copied, "y ~ r", errors={"r": Classical(level="subject")})


def test_naive_averages_replicates_and_spreads_a_baseline_reading(data):
    baseline = data.assign(r=data["r_once"].where(~data["id"].duplicated()))
    errors = {"true": Classical(replicates=["w", "w_again"]), "r": Classical(level="subject", sd=1)}
    naive = mcem(glmm(baseline, "y ~ true + r", errors=errors, covariance=None).naive())
    rows = data.dropna(subset="y")
    design = np.column_stack(
        [np.ones(len(rows)), rows[["w", "w_again"]].mean(axis=1), rows["r_once"]]
    )
    expected = np.linalg.lstsq(design, rows["y"])[0]
    np.testing.assert_allclose(naive.summary()["estimate"][:3], expected, rtol=1e-6)


def test_a_calibrations_terms_also_predict_the_truth():
    data = noisy_panel(1500, 1).rename(columns={"z": "z score"})
    data["x_seen"] = data["x"].where(data.index < 150)
    data["y"] = np.random.default_rng(1).normal(data["x"], 1.5)  # another stream than the panel's
    errors = {"w_biased": Calibrated(truth="x_seen", formula="`z score`")}
    model = glmm(data, "y ~ w_biased", errors=errors, covariance=None)
    table = mcem(model).summary().filter(like="calibration", axis=0)
    np.testing.assert_array_less(np.abs(table["estimate"] - [3, 0.5, 2]), 3 * table["se"])
    known = {"w_biased": Calibrated(slope=2, coefficients={"z score": 0.5}, sd=1)}
    assert "exposure[w_biased|z score]" in parameter_names(model.replace(errors=known).prepared)


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        (lambda d: d["x"].where(d.index == 0), Calibrated(truth="new"), "validates only 1 reading"),
        (lambda d: d["x"].where(d.index.isin([0, 2])), Calibrated(truth="new"), "only 2 readings"),
        (lambda d: 3 * d["w"], Calibrated(truth="new"), "cannot tell the error"),
        (np.nan, Classical(sd="new"), "'new' gives the error's size, but is missing"),
    ],
)
def test_records_that_cannot_determine_the_error_are_refused(column, error, message, data):
    with pytest.raises((bme.DataError, bme.SpecificationError), match=message):
        glmm(data.assign(new=column), errors={"w": error})


def test_rounding_does_not_turn_copies_into_replicates(data):
    copies = data.assign(r=data["r_once"] * (1 + 1e-15 * data["t"]))
    with pytest.raises(bme.SpecificationError, match="cannot tell the error"):
        glmm(copies, "y ~ r", errors={"r": Classical(level="subject")})


def test_a_fixed_error_variance_is_checked_like_a_stated_one(data):
    errors = {"w": Classical(truth="x_seen")}
    with pytest.raises(bme.SpecificationError, match="more than the data allow"):
        glmm(data, errors=errors, fixed={"error_var[w]": 9})
    with pytest.warns(bme.SpecificationWarning, match="speak against"):
        model = glmm(data, errors=errors, fixed={"error_var[w]": 0.05})
    assert not model.replace(errors={"w": Classical(sd=0.6)}).fixed


def test_a_wave_without_readings_is_pointed_out(data):
    unread = data.assign(w=data["w"].mask(data["t"] == 2))
    with pytest.warns(bme.IdentificationWarning, match=r"varies with 'C\(t\)\[T.2\]'"):
        glmm(unread, "y ~ w + C(t)", errors={"w": Classical(sd=0.6)})
