"""The default priors of an ordinal response."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from bayes_me.data.prepared import Prepared
from bayes_me.layers.bridge import bridge_log_odds_ratio
from bayes_me.model.declarations import Declarations, declare_dim
from bayes_me.model.names import (
    ATTENUATION,
    OVERALL_ASSOCIATION,
    coefficient_block,
    threshold_block,
)
from bayes_me.model.starts import ordinal_start
from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.types import Array, Tensor


def declare_ordinal(data: Prepared, declare: Declarations) -> list[Block]:
    """Returns what it has declared."""
    blocks, values = [threshold_block(data), coefficient_block(data)], declare.values
    logits, beta = ordinal_start(data)
    coefficients = declare.coefficients(blocks[1], data.scaling.scale, beta)
    shift = pt.dot(data.scaling.centre, coefficients)
    baseline = _baseline_logits(data, declare, shift, logits, data.scaling.centre @ beta)
    thresholds = baseline - shift
    for k, name in enumerate(blocks[0].names):
        if name in declare.fixed:  # exactly, without the rounding of the shift
            thresholds = thresholds[k].set(declare.fixed[name])
    values.put(blocks[0].names, thresholds)
    # They are not sorted: where stated priors leave them out of order, the likelihood is zero.
    values.forms["thresholds"] = thresholds
    if data.association is None:
        return blocks
    values["attenuation"] = declare.scalar("attenuation", partial(pm.Beta, alpha=2, beta=1))
    values[OVERALL_ASSOCIATION.names[0]] = bridge_log_odds_ratio(baseline, values["attenuation"])
    return [*blocks, OVERALL_ASSOCIATION, ATTENUATION]


def _baseline_logits(
    data: Prepared, declare: Declarations, shift: Tensor, start: Array, start_shift: Array
) -> Tensor:
    """Those at the mean of the covariates, where they are ``shift`` above the thresholds."""
    names = threshold_block(data).names
    if not any(map(declare.is_stated, names)):
        # A prior on the probabilities keeps the thresholds in order, in prior draws too.
        dim = declare_dim("category", [str(level) for level in data.outcome.levels])
        shares = pm.Dirichlet("baseline_probability", np.ones(len(names) + 1), dims=dim)
        declare.start[shares.name] = -np.diff(np.r_[1, expit(start), 0])
        above = np.triu(np.ones((len(names), len(names) + 1)), 1)
        return pt.log(pt.dot(above, shares)) - pt.log(pt.dot(1 - above, shares))
    logits = []
    for k, name in enumerate(names):
        if declare.is_stated(name):
            logits.append(declare.stated(name, [start[k] - start_shift]) + shift)
        else:
            logits.append(pm.Normal(f"baseline_logit_{k}", 0, COEFFICIENT_SD))
            declare.start[f"baseline_logit_{k}"] = start[k]
    return pt.stack(logits)
