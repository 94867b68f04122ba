"""Simulation-based calibration (Talts et al., 2018) of NUTS, with groups and with errors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import chisquare

import bayes_me as bme
from bayes_me.studies import replicate
from tests.helpers import quietly

CLINICS, EACH, VISITS, SETS, BINS = 6, 4, 4, 200, 10
#: The default priors follow the data's scale, so each parameter gets one that is stated. Here is
#: its name in PyMC, with its arguments.
NORMAL, GAMMA = ("Normal", 0, 0.5), ("Gamma", 3, 8)
PRIORS = {
    **dict.fromkeys(["Intercept", "w", "t", "exposure[w|Intercept]"], NORMAL),
    **dict.fromkeys(["var_subject", "var_subject[t]", "var_clinic"], GAMMA),
    **dict.fromkeys([f"exposure_{part}[w]" for part in ("between", "within", "clinic")], GAMMA),
    "corr_subject[Intercept,t]": ("Uniform", -0.9, 0.9),
}


class Drawn:
    """Parameters from the prior, and counts and readings from those."""

    def __init__(self, *, seed):
        rng = np.random.default_rng(seed)
        self.truth = p = from_priors(PRIORS, rng)
        clinic, each, visit = np.indices((CLINICS, EACH, VISITS)).reshape(3, -1)
        subject, t, row = clinic * EACH + each, visit / 2 - 0.5, np.arange(len(clinic))

        def effect(codes, variance=1.0):
            return rng.normal(0, variance**0.5, codes.max() + 1)[codes]

        x = p["exposure[w|Intercept]"] + effect(clinic, p["exposure_clinic[w]"])
        x += effect(subject, p["exposure_between[w]"]) + effect(row, p["exposure_within[w]"])
        first, rho = effect(subject), p["corr_subject[Intercept,t]"]
        slope = p["var_subject[t]"] ** 0.5 * (rho * first + effect(subject, 1 - rho**2))
        predictor = p["Intercept"] + p["w"] * x + (p["t"] + slope) * t
        predictor += p["var_subject"] ** 0.5 * first + effect(clinic, p["var_clinic"])
        columns = {"id": subject, "clinic": clinic, "t": t, "w": x + effect(row, 0.3**2)}
        self.data = pd.DataFrame(columns | {"y": rng.poisson(np.exp(predictor))})


def ranks(drawn, seed):
    model = bme.GLMM(
        "y ~ w + t + (1 + t | id) + (1 | clinic)",
        drawn.data,
        subject="id",
        family="poisson",
        errors={"w": bme.Classical(sd=0.3, exposure="1")},
        priors=as_priors(PRIORS),
    )
    return shares_below(model, drawn.truth, seed)


def shares_below(model, truth, seed):
    """The share of the draws below each true value."""
    draws = quietly(model, "nuts", seed=seed, chains=1, tune=200, draws=400).result.draws
    shares = {name: np.mean(draws[name] < value) for name, value in truth.items()}
    return pd.DataFrame({"estimate": shares, "se": 0.0, "lower": 0.0, "upper": 1.0})


#: The chain's coefficients have their default prior, and the sensitivity has its own.
MIXED_PRIORS = {
    **dict.fromkeys(["Intercept", "w", "v[T.1]", "exposure[w|Intercept]"], NORMAL),
    **dict.fromkeys(["var_subject", "exposure_between[w]", "exposure_within[w]"], GAMMA),
}
CHAIN = [f"exposure[v=1|{term}]" for term in ("first:Intercept", "later:Intercept", "after 1")]


def from_priors(priors, rng):
    draw = {"Normal": rng.normal, "Uniform": rng.uniform, "Gamma": lambda a, b: rng.gamma(a, 1 / b)}
    return {name: draw[kind](*arguments) for name, (kind, *arguments) in priors.items()}


def as_priors(priors):
    return {name: getattr(pm, kind).dist(*arguments) for name, (kind, *arguments) in priors.items()}


class DrawnWithBothKinds:
    """Counts, a noisy covariate, and a misread one that follows a Markov chain."""

    def __init__(self, *, seed):
        rng, shape = np.random.default_rng(seed), (40, VISITS)
        self.truth = p = from_priors(MIXED_PRIORS | dict.fromkeys(CHAIN, ("Normal", 0, 2.5)), rng)
        p["misclassification[v:1->0]"] = rng.beta(6, 34)

        def effect(name, width):
            return rng.normal(0, p[name] ** 0.5, (shape[0], width))

        x = effect("exposure_between[w]", 1) + effect("exposure_within[w]", VISITS)
        x += p["exposure[w|Intercept]"]
        (first, later, kept), s = (p[name] for name in CHAIN), np.zeros(shape, dtype=int)
        for j in range(VISITS):
            s[:, j] = rng.logistic(size=len(s)) < (
                later + kept * (s[:, j - 1] - 0.5) if j else first
            )
        predictor = p["Intercept"] + p["w"] * x + p["v[T.1]"] * s + effect("var_subject", 1)
        subject, t = np.indices(shape)
        columns = {"id": subject, "t": t, "y": rng.poisson(np.exp(predictor))}
        columns["w"] = x + rng.normal(0, 0.3, shape)
        columns["v"] = 1 * (
            rng.random(shape) < np.where(s, 1 - p["misclassification[v:1->0]"], 0.1)
        )
        self.data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def ranks_with_both_kinds(drawn, seed):
    misread = bme.Misclassified(sensitivity=pm.Beta.dist(34, 6), specificity=0.9, exposure="1")
    model = bme.GLMM(
        "y ~ w + v",
        drawn.data,
        subject="id",
        time="t",
        family="poisson",
        errors={"w": bme.Classical(sd=0.3, exposure="1"), "v": misread},
        priors=as_priors(MIXED_PRIORS),
        likelihood="joint",
    )
    return shares_below(model, drawn.truth, seed)


def assert_uniform(study, n_parameters):
    table = study.estimates.pivot(index="replicate", columns="parameter", values="estimate")
    assert table.shape == (SETS, n_parameters)
    p_values = table.apply(lambda x: chisquare(np.histogram(x, BINS, (0, 1))[0]).pvalue)
    assert p_values.min() > 0.01 / n_parameters, p_values


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_me.exceptions.BayesMeWarning")
@pytest.mark.parametrize(
    ("design", "analysis"), [(Drawn, ranks), (DrawnWithBothKinds, ranks_with_both_kinds)]
)
def test_the_true_values_have_uniform_ranks(design, analysis):
    study = replicate(design, {"nuts": analysis}, SETS, seed=1, workers=1, progress=False)
    assert_uniform(study, len(design(seed=0).truth))
