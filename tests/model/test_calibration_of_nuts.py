"""Simulation-based calibration (Talts et al., 2018) of NUTS, with slopes, clinics and an error."""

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
        draw = {
            "Normal": rng.normal,
            "Uniform": rng.uniform,
            "Gamma": lambda a, b: rng.gamma(a, 1 / b),
        }
        self.truth = p = {
            name: draw[kind](*arguments) for name, (kind, *arguments) in PRIORS.items()
        }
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
    """The share of the draws below each true value."""
    model = bme.GLMM(
        "y ~ w + t + (1 + t | id) + (1 | clinic)",
        drawn.data,
        subject="id",
        family="poisson",
        errors={"w": bme.Classical(sd=0.3, exposure="1")},
        priors={
            name: getattr(pm, kind).dist(*arguments) for name, (kind, *arguments) in PRIORS.items()
        },
    )
    draws = quietly(model, "nuts", seed=seed, chains=1, tune=200, draws=400).result.draws
    shares = {name: np.mean(draws[name] < value) for name, value in drawn.truth.items()}
    return pd.DataFrame({"estimate": shares, "se": 0.0, "lower": 0.0, "upper": 1.0})


def assert_uniform(study):
    table = study.estimates.pivot(index="replicate", columns="parameter", values="estimate")
    assert table.shape == (SETS, len(PRIORS))
    p_values = table.apply(lambda x: chisquare(np.histogram(x, BINS, (0, 1))[0]).pvalue)
    assert p_values.min() > 0.01 / len(PRIORS), p_values


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_me.exceptions.BayesMeWarning")
def test_the_true_values_have_uniform_ranks():
    assert_uniform(replicate(Drawn, {"nuts": ranks}, SETS, seed=1, workers=1, progress=False))
