"""The corrected likelihood, against dense algebra, closed forms and the jackknife."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from bayes_me.papers.recovery import designs
from scipy.optimize import root
from scipy.special import expit

import bayes_me as bme
from bayes_me import Calibrated, Cholesky, Classical
from bayes_me.model.names import response_blocks
from bayes_me.parameters import names_of
from tests.helpers import (
    drifting_panel,
    estimates,
    glmm,
    ignoring,
    largest,
    mcem,
    noisy_panel,
    quietly,
)
from tests.oracles.mixed import Covariate, corrected_logliks, newton_check

W, KNOWN = Covariate("w", ["w"]), {"w": Classical(sd=0.6)}
CASES = {
    "persistent": (
        "w + w:z",
        {"w": Classical(variance=0.36, correlation=0.3)},
        [Covariate("w", ["w"], correlation=0.3)],
    ),
    "histories": ("w + lag(w) + subject_mean(w)", {"w": Classical(sd=0.5)}, [W]),
    "replicates and truths": (
        "true",
        {"true": Classical(replicates=["w", "w_again"], truth="x_seen", correlation=0.2)},
        [Covariate("true", ["w", "w_again"], truth="x_seen", correlation=0.2)],
    ),
    "three at once, with gaps": (
        "w_biased + v + r",
        {
            "w_biased": Calibrated(truth="x_seen", formula="1 + z"),
            "v": Classical(reliability=0.9),
            "r": Classical(level="subject"),
        },
        [
            Covariate("w_biased", ["w_biased"], truth="x_seen"),
            Covariate("v", ["v"]),
            Covariate("r", ["r"], per_subject=True),
        ],
    ),
    "a size for each row": (
        "w_sd",
        {"w_sd": Classical(sd="sd")},
        [Covariate("w_sd", ["w_sd"], sd="relative")],
    ),
}
COSTLY = {"three at once, with gaps": pytest.mark.slow}


def corrected(model, **options):
    return model.fit("corrected", **{"seed": 1, "progress": False, **options})


@pytest.mark.slow
@pytest.mark.parametrize("case", [pytest.param(x, marks=COSTLY.get(x, ())) for x in CASES])
def test_a_normal_response_gets_the_maximum_of_nakamuras_likelihood(case):
    terms, errors, covariates = CASES[case]
    data = noisy_panel(50, 4).drop(index=[3, 7, 6, 51])
    data["relative"] = data["sd"] / np.sqrt(np.mean(data["sd"] ** 2))
    data.loc[data.index % 11 == 0, "y"] = np.nan
    covariance = (
        Cholesky(innovation="1 + z") if list(CASES).index(case) % 2 else bme.RandomIntercept()
    )
    with ignoring(bme.DataWarning):
        model = glmm(data, f"y ~ {terms} + z", errors=errors, covariance=covariance)
        fit = corrected(model)
    assert fit.details["correction"] == "exact"
    names = names_of(response_blocks(model.prepared))
    step, _ = newton_check(
        lambda p: corrected_logliks(data, covariates, p).sum(),
        *(estimates(fit), names, fit.summary().loc[names, "se"].to_numpy()),
    )
    assert np.abs(step).max() < 0.005


def jackknife(statistic, data):
    each = np.array([statistic(data[data["id"] != i]) for i in data["id"].unique()])
    return np.sqrt((len(each) - 1) * each.var(axis=0))


def by_moments(data, reading, variance):
    """Least squares, with the errors' share taken off the cross-products."""
    design = np.column_stack([np.ones(len(data)), reading, data["z"]])
    return np.linalg.solve(
        design.T @ design - np.diag([0, np.sum(variance), 0]), design.T @ data["y"]
    )


def from_replicates(data):
    variance = np.nanmean((data["w"] - data["w_again"]) ** 2) / 2
    readings = data[["w", "w_again"]]
    return np.r_[
        by_moments(data, readings.mean(axis=1), variance / readings.count(axis=1)), variance
    ]


def from_calibration(data):
    seen = data.dropna(subset="x_seen")
    (slope, intercept), (squares,), *_ = np.polyfit(seen["x_seen"], seen["w_biased"], 1, full=True)
    variance, is_noisy = squares / (len(seen) - 2), data["x_seen"].isna()
    reading = data["x_seen"].fillna((data["w_biased"] - intercept) / slope)
    return np.r_[by_moments(data, reading, is_noisy * variance / slope**2), variance]


@pytest.mark.parametrize(
    ("name", "error", "statistic"),
    [
        ("true", Classical(replicates=["w", "w_again"]), from_replicates),
        ("w_biased", Calibrated(truth="x_seen"), from_calibration),
    ],
)
def test_the_sandwich_carries_an_estimated_error_as_the_jackknife_does(name, error, statistic):
    """The response has little noise and few rows are read twice, so the first stage matters."""
    data = noisy_panel(400).assign(y=lambda d: 3 * d["x"] + 0.3 * d["y"])
    data.loc[data["id"] % 4 > 0, ["w_again", "x_seen"]] = np.nan
    with ignoring(bme.SpecificationWarning):  # the calibration leaves out a bias by z
        model = glmm(data, f"y ~ {name} + z", errors={name: error}, covariance=None)
    found = corrected(model).summary().loc[["Intercept", name, "z", f"error_var[{name}]"]]
    np.testing.assert_allclose(found["estimate"], statistic(data), rtol=1e-6)
    np.testing.assert_allclose(found["se"], jackknife(statistic, data), rtol=0.05)
    with ignoring(bme.SpecificationWarning):
        held = corrected(model.replace(fixed={f"error_var[{name}]": found["estimate"].iloc[-1]}))
    assert held.summary().loc[name, "se"] < 0.95 * found.loc[name, "se"]


def test_a_subject_with_much_of_the_information_does_not_shrink_the_sandwich():
    data = noisy_panel(40).assign(w=lambda d: np.exp(d["x"] / 2))
    fit = corrected(glmm(data, covariance=None))
    wanted = jackknife(lambda d: by_moments(d, d["w"], 0), data)[1]
    design = np.column_stack([np.ones(len(data)), data[["w", "z"]]])
    residuals = data["y"].to_numpy() - design @ by_moments(data, data["w"], 0)
    plain = np.linalg.norm((np.linalg.pinv(design)[1] * residuals).reshape(-1, 3).sum(axis=1))
    assert abs(fit.summary().loc["w", "se"] - wanted) < abs(plain - wanted) / 2


def test_counts_without_a_random_effect_match_the_exactly_corrected_score():
    """E exp(beta e) is known, so Nakamura's Poisson score needs no extrapolation."""
    data = drifting_panel(500, 2)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.5 * data["x"] + 0.3 * data["z"]))
    design = np.column_stack([np.ones(len(data)), data[["w", "z"]]])

    def score(b):
        mean = np.exp(design @ b - 0.18 * b[1] ** 2)
        return data["y"].to_numpy() @ design - mean @ (design - [0, 0.36 * b[1], 0])

    model = glmm(data, errors=KNOWN, family="poisson", covariance=None)
    found = corrected(model, pairs=64).summary().iloc[:3]
    assert largest((found["estimate"] - root(score, [0, 0.5, 0.3]).x) / found["se"]) < 0.15


def test_the_reported_monte_carlo_error_is_the_scatter_over_seeds():
    data = drifting_panel(150, 2)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.5 * data["x"]))
    model = glmm(data, "y ~ w", errors=KNOWN, family="poisson", covariance=None)
    fits = [quietly(model, "corrected", seed=seed, pairs=4) for seed in range(16)]
    scatter = np.std([estimates(fit)["w"] for fit in fits], ddof=1)
    assert 0.6 < scatter / np.mean([fit.details["mcse"]["w"] for fit in fits]) < 1.6
    assert estimates(quietly(model, "corrected", seed=0, pairs=4)) == estimates(fits[0])


@pytest.mark.parametrize(
    ("family", "covariance"),
    [
        ("bernoulli", bme.RandomIntercept()),
        pytest.param("negative_binomial", bme.RandomIntercept(), marks=pytest.mark.slow),
        pytest.param("binomial", Cholesky(), marks=pytest.mark.slow),
        pytest.param("probit", None, marks=pytest.mark.slow),
    ],
)
def test_other_families_return_to_the_clean_fit(family, covariance):
    data, rng = drifting_panel(300, 4).assign(n=8), np.random.default_rng(2)
    predictor = 0.6 * data["x"] + 0.7 * rng.normal(size=300)[data["id"]]
    trials = {"trials": "n"} if family == "binomial" else {}
    data["y"] = rng.binomial(8 if trials else 1, expit(predictor))
    if family == "negative_binomial":
        data["y"] = rng.negative_binomial(4, 4 / (4 + np.exp(1 + predictor)))
    model = glmm(data, "y ~ w", errors=KNOWN, family=family, covariance=covariance, **trials)
    clean = quietly(model.replace(data=data.assign(w=data["x"]), errors=None), "mcem")
    fit, naive = corrected(model), quietly(model.naive(), "mcem")
    gap, left = (estimates(each)["w"] - estimates(clean)["w"] for each in (naive, fit))
    se = [each.summary().loc["w", "se"] for each in (fit, clean)]
    assert abs(left) < min(3 * np.sqrt(se[0] ** 2 - se[1] ** 2), -gap / 2)


def test_without_error_it_is_maximum_likelihood():
    data = noisy_panel()
    wanted = mcem(glmm(data)).summary()["estimate"]
    for errors in (None, {"w": Classical(sd=0)}):
        found = corrected(glmm(data, errors=errors)).summary()["estimate"]
        np.testing.assert_allclose(found[wanted.index], wanted, rtol=1e-4)


@pytest.mark.slow
def test_a_spline_recovers_a_curve_that_the_naive_one_flattens():
    model = designs.curved(seed=0).model()
    grid = pd.DataFrame({"w": np.linspace(-1.5, 1.5, 7)})
    fits = quietly(model, "corrected", pairs=16), quietly(model.naive(), "mcem")
    found = [f.predict(grid, covariates="true")["estimate"] - np.sin(1.5 * grid["w"]) for f in fits]
    assert np.linalg.norm(found[0]) < np.linalg.norm(found[1]) / 2
    with pytest.raises(bme.DataError, match="takes true values from"):
        fits[0].predict(grid * 9, covariates="true")
    for refused in (lambda: model.fit("mcem"), model.fit, model.pymc_model):
        with pytest.raises(bme.SpecificationError, match=r"'bs\(w, df=5\)'.*fit by 'corrected'"):
            refused()


@pytest.mark.parametrize("term", ["bs(w, df=4):z", "cr(w, df=4)", "np.exp(w / 2):v", "poly(w, 4)"])
def test_a_smooth_term_is_the_formulas_own_at_no_error(term):
    data = noisy_panel().dropna(subset="v")
    errors = dict.fromkeys(["w", *["v"] * ("v" in term)], Classical(sd=0))
    found, wanted = (
        quietly(glmm(data, f"y ~ {term}", errors=x), "corrected") for x in (errors, None)
    )
    for name, value in estimates(wanted).items():
        assert estimates(found)[name] == pytest.approx(value, rel=1e-5)
    rows = data.iloc[:5].assign(w=data["w"].iloc[:5] / 2)
    np.testing.assert_allclose(
        *(fit.predict(rows, subjects="new", covariates="true") for fit in (found, wanted)),
        rtol=1e-4,
    )


def test_it_says_so_when_the_error_swamps_the_changes_between_visits():
    data = drifting_panel(60, 5, rho=0.9999)
    data["y"] = data["x"] + np.random.default_rng(0).normal(size=60)[data["id"]] + 0.01 * data["z"]
    with ignoring(bme.SpecificationWarning):
        model = glmm(data, "y ~ w + t", errors={"w": Classical(sd=0.75)})
    fit = quietly(model, "corrected")
    assert not fit.converged
    assert any("reached no maximum" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("errors", "options", "message"),
    [
        ({"w": bme.Berkson(sd=0.5)}, {}, "Berkson error of 'w'.*Fit by .*'calibration'"),
        ({"w": Classical(sd=pm.HalfNormal.dist(0.5))}, {}, "corrected likelihood takes no priors"),
        (KNOWN, {"pairs": 5}, "number of pairs"),
    ],
)
def test_refusals(errors, options, message):
    with pytest.raises(bme.SpecificationError, match=message):
        corrected(glmm(noisy_panel(), errors=errors), **options)


def test_rows_that_were_validated_for_their_readings_are_not_taken_as_random():
    data = noisy_panel(400).assign(x_seen=lambda d: d["x"].where(d["w"] > 2))
    with pytest.raises(bme.DataError, match="chosen by their readings"):
        corrected(glmm(data, errors={"w": Classical(truth="x_seen")}))
