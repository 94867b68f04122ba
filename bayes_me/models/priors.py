"""Check and describe the distributions that the user gives as priors."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist

from bayes_me._types import Tensor
from bayes_me.backend.evaluate import stable_function
from bayes_me.exceptions import SpecificationError


@dataclass(frozen=True)
class DescribedPrior:
    """What is left of a prior that a file could not hold. It has an ``owner``, as priors do."""

    description: str
    owner: None = None


def check_prior(name: str, prior: Tensor, bounds: tuple[float, float]) -> None:
    """Refuse anything but one continuous, free-standing distribution within the bounds."""
    if isinstance(prior, DescribedPrior):
        return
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
    if isinstance(prior, DescribedPrior):
        return prior.description
    return str_for_dist(prior).split("~")[-1].strip()


def require_whole(prior: Tensor) -> None:
    if isinstance(prior, DescribedPrior):
        raise SpecificationError(
            f"The saved fit has only a description of the prior {prior.description}. To draw from "
            "it or to fit again, state it with model.replace(priors=...) or errors=."
        )


def is_supported(prior: Tensor, value: float) -> bool:
    return bool(np.isfinite(stable_function([], [pm.logp(prior, np.float64(value))])()[0]))
