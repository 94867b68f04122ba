"""Draw parameters from their prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from bayes_me._types import Array
from bayes_me.backend.evaluate import plain_function
from bayes_me.exceptions import SpecificationError
from bayes_me.parameters import Block


def draw_prior(model: Any, blocks: Sequence[Block], count: int, seed: int) -> Array:
    """(count, parameters) Those of these variables of a PyMC model."""
    reported = pt.concatenate([model[block.variable].ravel() for block in blocks])
    function = plain_function(model.free_RVs, [reported])
    try:
        draws = pm.draw(model.free_RVs, count, seed, mode=Mode("py", None))
    except NotImplementedError:
        raise SpecificationError(
            "A flat prior has no draws. Give that parameter a proper one."
        ) from None
    return np.array([function(*values)[0] for values in zip(*draws, strict=True)])
