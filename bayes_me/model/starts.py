"""First guesses from the responses alone, on the scale of the linear predictor."""

import numpy as np
from scipy.special import logit

from bayes_me.data.design import least_squares
from bayes_me.data.prepared import Prepared
from bayes_me.layers.predictor import mean_and_slope
from bayes_me.model.names import threshold_block
from bayes_me.types import Array


def working_response(data: Prepared) -> tuple[Array, Array]:
    """Each response as a value of the predictor, and the precision of that value."""
    outcome, family = data.outcome, data.family
    if family.support == "real":
        precision = np.full(len(outcome.values), data.predictor_unit**-2)
        return family.link.of_mean(outcome.values), precision
    # Half an event keeps a zero off the end of the scale.
    n_values = len(outcome.levels) or outcome.trials + 1
    mean = (outcome.values + 0.5) / (n_values if family.is_proportion else 1)
    value = family.link.of_mean(mean)
    variance = mean * (1 - mean) if family.is_proportion else mean
    return value, outcome.trials * mean_and_slope(family.link)(value)[1] ** 2 / variance


def overall_level(data: Prepared) -> float:
    """The intercept that matches the overall mean, roughly."""
    outcome, offset = data.outcome, data.regression.offset[data.outcome.used]
    level = data.family.link.of_mean(outcome.values.sum() / outcome.trials.sum())
    if data.family.link.mean_kind == "rate":
        return float(level - np.logaddexp.reduce(offset) + np.log(len(offset)))
    return float(level - offset.mean())


def first_guess(data: Prepared) -> Array:
    """(responses,) design . coefficients. A proportion needs a few steps of Fisher scoring."""
    outcome, link, design = data.outcome, data.family.link, data.design.values
    offset = data.regression.offset[outcome.used]
    if not data.family.is_proportion:
        return working_response(data)[0] - offset
    guess, function = np.full(len(offset), overall_level(data)), mean_and_slope(link)
    for _ in range(4):
        # The clip keeps a separated fit from running off.
        share, slope = function(np.clip(guess + offset, *link.of_mean([0.01, 0.99])))
        gain = slope / (share * (1 - share))
        root = np.sqrt(outcome.trials * slope * gain + 1e-12)
        residual = (outcome.values - outcome.trials * function(guess + offset)[0]) * gain / root
        guess = design @ least_squares(design * root[:, None], root * guess + residual)
    return guess


def ordinal_start(data: Prepared) -> tuple[Array, Array]:
    """Decreasing logits at the mean of the covariates, and coefficients in the user's units."""
    assert data.outcome.readings is not None
    fixed, names, scaling = data.specification.fixed, threshold_block(data).names, data.scaling
    counts = np.bincount(data.outcome.readings.best[data.outcome.used])
    observed = logit(1 - np.cumsum(counts)[:-1] / counts.sum())
    beta = np.array([fixed.get(term, 0.0) for term in data.terms])
    held = [k for k, name in enumerate(names) if name in fixed][::-1]
    if not held:
        return observed, beta
    values = np.array([fixed[names[k]] for k in held])
    # A threshold refers to covariates of zero. If that is far from the data, as with a calendar
    # year, the coefficients must bridge the distance.
    leverage = scaling.centre / scaling.scale * np.array([term not in fixed for term in data.terms])
    distance = np.mean(observed[held] - values) - scaling.centre @ beta
    beta = beta + leverage * distance / (1 + leverage @ leverage) / scaling.scale
    shifts = values + scaling.centre @ beta - observed[held]
    return observed + np.interp(observed, observed[held], shifts), beta
