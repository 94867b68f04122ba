"""Check and describe the distributions that the user gives as priors."""

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist

from bayes_me._types import Tensor
from bayes_me.backend.evaluate import stable_function
from bayes_me.exceptions import SpecificationError


def check_prior(name: str, prior: Tensor, bounds: tuple[float, float]) -> None:
    """Refuse anything but one continuous, free-standing distribution within the bounds."""
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or prior.name is not None:
        raise SpecificationError(
            f"The prior for {name!r} must be made with .dist, as in pm.Normal.dist(0, 1)."
        )
    if prior.ndim or not prior.dtype.startswith("float"):
        raise SpecificationError(f"The prior for {name!r} must be continuous, for one number.")
    outside = [x for x in (bounds[0] - 1e-6, bounds[1] + 1e-6) if np.isfinite(x)]
    if any(is_supported(prior, x) for x in outside):
        raise SpecificationError(
            f"{name!r} lies between {bounds[0]:g} and {bounds[1]:g}, but its prior reaches beyond. "
            "Choose a distribution on that range, or use pm.Truncated."
        )


def describe_prior(prior: Tensor) -> str:
    return str_for_dist(prior).split("~")[-1].strip()


def is_supported(prior: Tensor, value: float) -> bool:
    return bool(np.isfinite(stable_function([], [pm.logp(prior, np.float64(value))])()[0]))
