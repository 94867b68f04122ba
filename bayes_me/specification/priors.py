"""The user's priors: their checks, and their form as a PyMC distribution's name and arguments."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.truncated import TruncatedRV
from pymc.printing import str_for_dist
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayes_me.backend.evaluate import plain_function, stable_function
from bayes_me.exceptions import SpecificationError, require_choice
from bayes_me.specification.support import Support
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class DescribedPrior:
    """The description that is left of a prior which a file could not hold.

    It has an ``owner``, as priors do.
    """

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


def mean_of_share(prior: Tensor, what: str = "A sensitivity or specificity") -> float:
    """The approximate mean of a prior between 0 and 1.

    A prior that is only described gets a typical accuracy.
    """
    if isinstance(prior, DescribedPrior):
        return 0.9
    points = (np.arange(2000) + 0.5) / 2000
    logp = _logp(prior, points)
    if not np.isfinite(logp).any():  # all of it lies between two of the points
        support = Support.of(prior)
        if support.misses(0, 1):
            raise SpecificationError(
                f"{what} lies between 0 and 1, but the prior "
                f"{describe_prior(prior)} does not. Give shares, not percentages."
            )
        return (support.low + support.high) / 2
    return float(np.average(points, weights=np.exp(logp - logp.max())))


def drawable(prior: Tensor) -> Tensor:
    """A prior in an equivalent form that PyMC can draw from.

    PyMC cannot draw from a Student's t that is truncated on one side only, since it has no value
    for the distribution function at infinity. So that end is brought in, to where no draw reaches.
    """
    op = getattr(prior.owner, "op", None)
    if not (isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, pm.StudentT)):
        return prior
    *inputs, lower, upper = prior.owner.inputs
    whole, far = op.base_rv_op.make_node(*inputs).default_output(), np.float64(1e100)
    return pm.Truncated.dist(whole, pt.maximum(lower, -far), pt.minimum(upper, far))


def draws_of(stated: Any, count: int, rng: np.random.Generator) -> Array:
    """Draw from a prior, or repeat a number. A flat prior is drawn as a very wide one."""
    if isinstance(stated, Real):
        return np.full(count, stated, dtype=float)
    try:
        return np.asarray(
            pm.draw(change_dist_size(drawable(stated), (count,)), 1, rng, mode=Mode("py", None))
        )
    except NotImplementedError:
        return rng.normal(0, 100, count)


#: Functions from the parameters that PyMC keeps inside a distribution to its public arguments.
_ARGUMENTS: Mapping[str, Callable[..., dict[str, float]]] = {
    "Normal": lambda mu, sigma: {"mu": mu, "sigma": sigma},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "LogNormal": lambda mu, sigma: {"mu": mu, "sigma": sigma},
    "LogitNormal": lambda mu, sigma: {"mu": mu, "sigma": sigma},
    "TruncatedNormal": lambda mu, sigma, a, b: {"mu": mu, "sigma": sigma, "lower": a, "upper": b},
    "StudentT": lambda nu, mu, sigma: {"nu": nu, "mu": mu, "sigma": sigma},
    "HalfStudentT": lambda nu, sigma: {"nu": nu, "sigma": sigma},
    "Cauchy": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "HalfCauchy": lambda *rest: {"beta": rest[-1]},
    "Laplace": lambda mu, b: {"mu": mu, "b": b},
    "Logistic": lambda mu, s: {"mu": mu, "s": s},
    "Uniform": lambda lower, upper: {"lower": lower, "upper": upper},
    "Triangular": lambda lower, c, upper: {"lower": lower, "c": c, "upper": upper},
    "Beta": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "InverseGamma": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "Exponential": lambda scale: {"lam": 1 / scale},
    "Weibull": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "Flat": dict,
    "HalfFlat": dict,
}
_SIGNED = ("mu", "lower", "upper", "c")
#: What a distribution raises if it is not one of those with plain numbers.
_NOT_PLAIN = (StopIteration, TypeError, ValueError, AttributeError, NotImplementedError)


def specify_prior(prior: Any) -> dict[str, Any]:
    """A prior as its distribution's name and arguments, for a file.

    A prior that those would not give back is kept as its description.
    """
    if not isinstance(prior, DescribedPrior):
        try:
            found = _specified(prior)
            points = _probes(found)
            back, given = _logp(build_prior(found), points), _logp(prior, points)
            # PyMC keeps a parameter such as 1 / 3 in single precision.
            if np.allclose(back, given, rtol=1e-5, atol=1e-5, equal_nan=True):
                return found
        except _NOT_PLAIN:
            pass
    return {"description": describe_prior(prior)}


def in_float64(prior: Tensor) -> Tensor:
    """Rebuild in float64 a prior made under ``floatX=float32``, if its arguments are plain."""
    if prior.dtype == "float64" or "description" in (given := specify_prior(prior)):
        return prior
    return build_prior(given)


def describe_prior(prior: Tensor) -> str:
    if isinstance(prior, DescribedPrior):
        return prior.description
    text = str_for_dist(prior).split("~")[-1].strip()
    # A parameter that PyMC has derived, such as a scale from a rate, is printed as f() by its
    # version 5, and as <constant> by version 6.
    if any(mark in text.partition("(")[2] for mark in ("f(", "<")):
        with suppress(*_NOT_PLAIN):
            return _spelt(_specified(prior))
    return text


def _spelt(given: Any) -> str:
    if not isinstance(given, Mapping):
        return f"{given:.3g}"
    arguments = [f"{key}={_spelt(x)}" for key, x in given.items() if key != "distribution"]
    return f"{given['distribution']}({', '.join(arguments)})"


def build_prior(given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise SpecificationError(f"A prior must be a table of keys and values, not {given!r}.")
    if set(given) == {"description"}:
        return DescribedPrior(str(given["description"]))
    arguments = dict(given)
    name = arguments.pop("distribution", None)
    require_choice("distribution", name, [*_ARGUMENTS, "Truncated"])
    base = [build_prior(arguments.pop("dist", {}))] if name == "Truncated" else []
    # PyMC would pass over an argument that it does not know.
    signature = inspect.signature(getattr(pm, name).dist).parameters.values()
    valid = [x.name for x in signature if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
    for key, value in arguments.items():
        require_choice(f"argument of {name}", key, valid)
        is_signed = key in _SIGNED or (name, key) == ("Cauchy", "alpha")
        if not (isinstance(value, Real) and (is_signed or float(value) > 0)):
            kind = "number" if is_signed else "positive number"
            raise SpecificationError(f"{key} of the prior {name} must be a {kind}, not {value!r}.")
    try:
        return getattr(pm, name).dist(*base, **{k: np.float64(v) for k, v in arguments.items()})
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            f"The prior {name} does not take these arguments: {error}"
        ) from None


def _specified(prior: Tensor) -> dict[str, Any]:
    op = prior.owner.op
    # Its other inputs are its size and its random generators.
    numbers = [x for x in prior.owner.inputs if getattr(x.type, "ndim", None) == 0]
    values = [float(x) for x in plain_function([], numbers)()]
    if not isinstance(op, TruncatedRV):
        return _named(op, values)
    limits = {k: v for k, v in zip(("lower", "upper"), values[-2:], strict=True) if np.isfinite(v)}
    return {"distribution": "Truncated", "dist": _named(op.base_rv_op, values[:-2]), **limits}


def _named(op: Any, values: list[float]) -> dict[str, Any]:
    # LogitNormal has no class of its own, but PyMC names its operation.
    name = next(
        name
        for name in _ARGUMENTS
        if isinstance(op, getattr(pm, name))
        or type(op).__name__ == f"CustomSymbolicDistRV_{name}"
        or type(op).__name__ == name
    )
    arguments = {k: _tidied(v) for k, v in _ARGUMENTS[name](*values).items() if np.isfinite(v)}
    return {"distribution": name} | arguments


def _tidied(value: float) -> float:
    """Round away single-precision noise from a prior's parameter.

    It gives 3 for the 2.9999999 that is left of a rate which PyMC kept as its scale.
    """
    short = float(f"{value:.4g}")
    return short if abs(short - value) <= 1.2e-7 * abs(value) else value


def _probes(given: Mapping[str, Any]) -> Array:
    numbers = np.array([1.0, *(value for value in given.values() if isinstance(value, float))])
    return np.ravel((numbers[:, None] + numbers)[..., None] * [0.1, 0.49, 0.9])


def _logp(prior: Tensor, points: Array) -> Array:
    return stable_function([], [pm.logp(prior, pt.as_tensor(points))])()[0]
