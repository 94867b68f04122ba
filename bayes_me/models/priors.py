"""Check and describe the distributions that the user gives as priors."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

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
    _require_density(name, prior)
    outside = [x for x in (bounds[0] - 1e-6, bounds[1] + 1e-6) if np.isfinite(x)]
    if any(is_supported(prior, x) for x in outside):
        raise SpecificationError(
            f"{name!r} lies between {bounds[0]:g} and {bounds[1]:g}, but its prior reaches beyond. "
            "Choose a distribution on that range, or use pm.Truncated."
        )


def _require_density(name: str, prior: Tensor) -> None:
    try:
        density = pm.logp(prior, np.float64(0.5), warn_rvs=False)
        inputs = [x for x in ancestors([density]) if not (x.owner or isinstance(x, Constant))]
        is_plain = all(
            hasattr(x, "get_value") and not isinstance(x.type, RandomType) for x in inputs
        )
        is_defined = is_plain and not np.isnan(stable_function([], [density])()[0])
    except Exception as error:  # PyMC checks the parameters only now, in several ways
        reason = " ".join(str(error).split())[:200]
        raise SpecificationError(
            f"The prior for {name!r} has no density. Check its parameters: {reason}."
        ) from None
    if not is_plain:
        raise SpecificationError(
            f"A parameter of the prior for {name!r} is itself a variable. Give it a number. For a "
            "hierarchical prior, extend model.pymc_model()."
        )
    if not is_defined:
        raise SpecificationError(f"The prior for {name!r} has no density. Check its parameters.")


def require_whole(prior: Tensor) -> None:
    if isinstance(prior, DescribedPrior):
        raise SpecificationError(
            f"The saved fit has only a description of the prior {prior.description}. To draw from "
            "it or to fit again, state it with model.replace(priors=...) or errors=."
        )


def is_supported(prior: Tensor, value: float) -> bool:
    return bool(np.isfinite(stable_function([], [pm.logp(prior, np.float64(value))])()[0]))
