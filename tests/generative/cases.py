"""A model for every part, on shuffled rows with dropout and blanks."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import bayes_me as bme
from tests.helpers import ignoring, misread, noisy_panel

P2 = np.array([[0.9, 0.1], [0.2, 0.8]])
P3 = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]])


def cohort(n_subjects=40, n_visits=3, seed=0):
    """``noisy_panel`` with responses of every kind and misread categories. Some subjects leave, by
    absent rows or by blank ones, and some responses and readings are blank."""
    data, rng = noisy_panel(n_subjects, n_visits, seed), np.random.default_rng([seed, 1])
    size, subject = len(data), data["id"].to_numpy()

    def partly(values, share):
        return np.where(rng.random(size) < share, values, np.nan)

    smokes, grade = rng.integers(2, size=size), rng.integers(3, size=size)
    carrier = rng.integers(2, size=n_subjects)[subject]
    level = 0.4 * (data["x"] - 1) + 0.6 * smokes + rng.normal(0, 0.6, n_subjects)[subject]
    event = 1 * (rng.random(size) < expit(level))
    stage = np.sum(level.to_numpy()[:, None] + rng.logistic(size=(size, 1)) > [-0.5, 1], axis=1)
    by_event = np.where(event, misread(smokes, P2[::-1, ::-1], rng), misread(smokes, P2, rng))
    data = data.assign(
        clinic=subject % 5,
        days=30 * data["t"] + (data["t"] == 1) * rng.integers(-28, 20, size),
        event=event,
        event_read=misread(event, P2, rng),
        event_seen=partly(event, 0.4),
        successes=rng.binomial(4, expit(level)),
        trials=4,
        count=rng.poisson(np.exp(0.5 + level / 2)),
        cost=rng.gamma(4, np.exp(level / 2) / 4),
        stage=stage,
        stage_read=misread(stage, P3, rng),
        stage_seen=partly(stage, 0.5),
        smoker=partly(misread(smokes, P2, rng), 0.95),
        smoker_seen=partly(smokes, 0.5),
        smoker_by_event=by_event,
        smoker_by_y=np.where(
            data["y"] > 2, misread(smokes, P2[::-1, ::-1], rng), misread(smokes, P2, rng)
        ),
        grade=misread(grade, P3, rng),
        carrier=misread(carrier, P2, rng),
        w_by_y=data["x"] + 0.3 * data["y"] + rng.normal(0, 0.5, size),
        w=partly(data["w"], 0.95),
    )
    responses = ["y", "event", "event_read", "event_seen", "successes", "count", "cost"]
    responses += ["stage", "stage_read", "stage_seen"]
    data[responses] = data[responses].mask(pd.Series(rng.random(size) < 0.06), axis=0)
    is_last = data["t"] == n_visits - 1
    blank = [*responses, "w", "w_again", "x_seen", "smoker", "smoker_seen", "grade"]
    data[blank] = data[blank].mask(is_last & (subject % 7 == 1), axis=0)
    data = data[~(is_last & (subject % 7 == 2))]
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def other_study(seed=1):
    return cohort(20, 2, seed)[["w", "x", "smoker", "smoker_seen"]].rename(columns={"x": "x_seen"})


W = {"w": bme.Classical(sd=0.6)}
SMOKER = {"smoker": bme.Misclassified(P2)}
BOTH = {"stage_read": bme.Misclassified(P3), "grade": bme.Misclassified(P3)}


def glmm(formula, errors=None, **options):
    return bme.GLMM, formula, errors, options


def counts(formula, errors=None, **options):
    return bme.PoissonAR, formula, errors, options


def ordinal(formula, errors=None, **options):
    return bme.Ordinal, formula, errors, options


def specifications():
    return {
        "classical": glmm("y ~ w + z", W),
        "binary cholesky": glmm("event ~ w + z", W, family="bernoulli", covariance=bme.Cholesky()),
        "normal cholesky": glmm("y ~ w", W, covariance=bme.Cholesky(innovation="1 + t")),
        "autoregressive": glmm(
            "count ~ w", W, family="negative_binomial", covariance=bme.Autoregressive(), time="days"
        ),
        "slopes and clinics": glmm("y ~ w + t + (1 + t | id) + (1 | clinic)", W),
        "stated slopes": glmm(
            "y ~ z + (1 + t + z | id)",
            priors={
                "sd_subject[t]": pm.Exponential.dist(2),
                "z": pm.StudentT.dist(4, mu=0, sigma=1),
            },
            fixed={"corr_subject[Intercept,t]": 0.3},
        ),
        "replicates and validation": glmm(
            "successes ~ w + v",
            {
                "w": bme.Classical(replicates=["w", "w_again"], truth="x_seen"),
                "v": bme.Classical(reliability=0.8, correlation=0.4),
            },
            family="binomial",
            trials="trials",
        ),
        "constant truth": glmm(
            "y ~ r", {"r": bme.Classical(level="subject", truth="s_seen")}, family="student_t"
        ),
        "drift and lag": glmm("y ~ w + lag(w)", {"w": bme.Classical(sd=0.6, drift=True)}),
        "calibrated": glmm(
            "cost ~ w_biased + z",
            {"w_biased": bme.Calibrated(truth="x_seen", formula="1 + z", intercept=3)},
            family="gamma",
        ),
        "berkson": glmm(
            "event ~ assigned",
            {"assigned": bme.Berkson(truth="exposed", correlation=pm.Beta.dist(3, 6))},
            family="probit",
        ),
        "differential": glmm(
            "y ~ w_by_y", {"w_by_y": bme.Calibrated(truth="x_seen", formula="1 + y")}
        ),
        "priors on errors": glmm(
            "y ~ w + v",
            {
                "w": bme.Classical(sd=pm.LogNormal.dist(-0.5, 0.1), correlation=pm.Beta.dist(2, 6)),
                "v": bme.Classical(reliability=pm.Beta.dist(40, 8)),
            },
            priors={"coefficient": pm.Normal.dist(0, 2), "sd_subject": pm.Exponential.dist(1)},
            fixed={"v": -0.5},
        ),
        "other study": glmm(
            "y ~ w + smoker",
            {
                "w": bme.Classical(truth="x_seen", validation=other_study()),
                "smoker": bme.Misclassified(truth="smoker_seen", validation=other_study()),
            },
            likelihood="joint",
        ),
        "misread covariate": glmm("event ~ smoker + z", SMOKER, family="bernoulli"),
        "constant category": glmm(
            "y ~ carrier + smoker",
            {"carrier": bme.Misclassified(P2, level="subject", concentration=50), **SMOKER},
            likelihood="joint",
        ),
        "misread response": glmm(
            "event_read ~ w",
            {"event_read": bme.Misclassified(truth="event_seen", formula="1 + z"), **W},
            family="bernoulli",
        ),
        "both misread": glmm(
            "event_read ~ smoker",
            {
                "event_read": bme.Misclassified(sensitivity=pm.Beta.dist(40, 10), specificity=0.9),
                **SMOKER,
            },
            family="bernoulli",
            likelihood="joint",
        ),
        "differential category": glmm(
            "y ~ smoker_by_y",
            {"smoker_by_y": bme.Misclassified(truth="smoker_seen", formula="1 + y")},
        ),
        "cumulative": glmm(
            "stage ~ w",
            W,
            family="cumulative",
            priors={"threshold": pm.Normal.dist(0, 2), "stage>=1": pm.Normal.dist(0.5, 1)},
        ),
        "thinning": counts("count ~ w + z", {"w": bme.Classical(sd=0.6, correlation=0.25)}),
        "thinning and category": counts("count ~ smoker", SMOKER, likelihood="joint"),
        "ordinal": ordinal("stage_read ~ grade + z", BOTH, likelihood="joint"),
        "ordinal by rows": ordinal(
            "stage_read ~ smoker", {"stage_read": bme.Misclassified(truth="stage_seen"), **SMOKER}
        ),
        "ordinal and continuous": ordinal(
            "stage_read ~ w", {"stage_read": bme.Misclassified(P3), **W}
        ),
        "ordinal differential": ordinal(
            "event ~ smoker_by_event",
            {"smoker_by_event": bme.Misclassified(truth="smoker_seen", formula="1 + event")},
        ),
    }


CASES = list(specifications())


def model_of(case, data=None, **changes):
    kind, formula, errors, options = specifications()[case]
    options = {"subject": "id", "time": "t", "errors": errors, **options, **changes}
    with ignoring(bme.BayesMeWarning):
        return kind(formula, cohort() if data is None else data, **options)
