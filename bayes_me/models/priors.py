"""Check ``priors=`` and ``fixed=``, and turn them into variables of a PyMC model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction
from bayes_me.exceptions import SpecificationError
from bayes_me.parameters import COEFFICIENT_SD, Block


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
    if any(_is_supported(prior, x) for x in outside):
        raise SpecificationError(
            f"{name!r} lies between {bounds[0]:g} and {bounds[1]:g}, but its prior reaches beyond. "
            "Choose a distribution on that range, or use pm.Truncated."
        )


def describe_prior(prior: Tensor) -> str:
    return str_for_dist(prior).split("~")[-1].strip()


def _is_supported(prior: Tensor, value: float) -> bool:
    return bool(np.isfinite(NumpyFunction([], [pm.logp(prior, np.float64(value))])()[0]))


@dataclass
class Declarations:
    """Declares parameters in the current ``pm.Model``, and notes what the sampler must know."""

    priors: Mapping[str, Tensor]
    fixed: Mapping[str, float]
    start: dict[str, Array] = field(default_factory=dict)
    prior_sd: dict[str, float] = field(default_factory=dict)

    def is_stated(self, name: str) -> bool:
        return name in self.priors or name in self.fixed

    def scalar(self, name: str, default: Callable[[str], Tensor]) -> Tensor:
        """The variable ``name``: fixed, under the user's prior, or ``default(name)``."""
        if name in self.fixed:
            return pm.Deterministic(name, pt.constant(self.fixed[name], dtype="float64"))
        return self._own_prior(name, name, []) if name in self.priors else default(name)

    def stated(self, block: Block, name: str, starts: Sequence[float]) -> Tensor:
        """One element that the user fixed or gave a prior. It starts at the first start allowed."""
        if name in self.fixed:
            return pt.constant(self.fixed[name], dtype="float64")
        return self._own_prior(f"{block.variable}_{block.names.index(name)}", name, starts)

    def coefficients(self, block: Block, scale: Array, start: Array) -> Tensor:
        """A vector in the user's units, with the default prior on what the user left open."""
        values = pt.zeros(len(scale))
        if not block.names:
            return values
        default = [i for i, name in enumerate(block.names) if not self.is_stated(name)]
        if default:
            labels = [(block.labels or ())[i] for i in default]
            dim = declare_dim(f"standardised_{block.dim}", labels)
            standard = pm.Normal(f"standardised_{block.variable}", 0, COEFFICIENT_SD, dims=dim)
            self.start[standard.name] = (start * scale)[default]
            values = pt.dot(np.eye(len(scale))[:, default] / scale[default], standard)
            self.prior_sd |= {block.names[i]: COEFFICIENT_SD / scale[i] for i in default}
        for index, name in enumerate(block.names):
            if index not in default:
                nearby = start[index] + np.array([0.01, -0.01]) / scale[index]
                values = values[index].set(self.stated(block, name, nearby.tolist()))
        return report(block, values)

    def _own_prior(self, variable: str, name: str, starts: Sequence[float]) -> Tensor:
        prior = self.priors[name]
        start = next((x for x in starts if _is_supported(prior, x)), None)
        if start is not None:
            self.start[variable] = np.array(start)
        # A copy, because a model names and keeps the variable that it is given.
        return pm.modelcontext(None).register_rv(change_dist_size(prior, ()), variable)


def declare_dim(name: str, labels: Sequence[object]) -> str:
    """Add a labelled dimension to the current model."""
    pm.modelcontext(None).add_coord(name, list(labels))
    return name


def report(block: Block, values: Tensor) -> Tensor:
    """Record a block's values as a labelled variable of the current model."""
    return pm.Deterministic(block.variable, values, dims=declare_dim(block.dim, block.labels or ()))
