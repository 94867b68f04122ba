"""One variable of a PyMC model, from the factors of the prior that make it up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph

from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.program import substituted
from bayes_me.layers.variables import Dims, Rescaled, Standardising, random_variable
from bayes_me.parameters import Block
from bayes_me.parts.parameters.factors import Form, PriorFactor
from bayes_me.specification.priors import drawable
from bayes_me.types import Array, Tensor

_TRIES = 2000


@dataclass(frozen=True)
class Unknown:
    """A free variable.

    Attributes
    ----------
    block, names
        The variable and its labels, and what the ``factors`` call its entries.
    form
        How to work it out, if a fit does not report it.
    is_ordered
        If its block must decrease, a graph of whether that does at a value.
    """

    block: Block
    names: tuple[str, ...]
    factors: tuple[PriorFactor, ...]
    form: Form | None = None
    is_ordered: Callable[[Tensor], Tensor] | None = None

    def places(self, factor: PriorFactor) -> Array:
        return np.array([self.names.index(name) for name in factor.names])

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """The variable's value, from a vector for each factor."""
        places = np.concatenate([*map(self.places, self.factors)])
        vector = pt.concatenate(list(parts))[np.argsort(places)]
        return vector[0] if self.block.labels is None else vector


def add_unknown(
    unknown: Unknown, known: dict[Tensor, Tensor], starts: Mapping[Tensor, Array], dims: Dims
) -> Tensor:
    """Add the variable to the current model.

    ``known`` takes the standardised variables of earlier factors to graphs of the model, and gains
    this one's. ``starts`` has a first value of each.
    """
    prior = _Prior(unknown, dict(known), starts)
    variable = _as_pymcs_own(unknown, starts, dims)
    if variable is None:
        titles = dict.fromkeys(map(_title, unknown.factors))
        variable = random_variable(
            unknown.block.variable,
            "And".join(titles),
            logp=prior.logp,
            draw=prior.draw(),
            standardising=Standardising(prior.to_standard, prior.to_value, prior.start()),
            dims=dims,
        )
    # The variable goes in last. Replacing any of its own inputs would leave a stray copy of it.
    undone = prior.undone(value := variable.type())[0]
    known.update(zip(undone, substituted([*undone.values()], {value: variable}), strict=True))
    return variable


def _as_pymcs_own(unknown: Unknown, starts: Mapping[Tensor, Array], dims: Dims) -> Tensor | None:
    """The variable under one of PyMC's distributions, if each of its entries has the same."""
    first, *_ = factors = unknown.factors
    if unknown.is_ordered is not None or any(factor.same_as is None for factor in factors):
        return None
    distribution, *others = (factor.same_as() for factor in factors if factor.same_as is not None)
    if any(other is not distribution for other in others):
        return None
    transform = first.transforms[0]
    if transform is not None and not _can_start(distribution, transform):
        return None
    if transform is None and all(factor.step is not None for factor in factors):
        order = np.argsort(np.concatenate([*map(unknown.places, factors)]))
        centre, step = np.transpose([(starts[x.variables[0]], x.step) for x in factors])[:, order]
        transform = Rescaled(centre, step)
    own = change_dist_size(drawable(distribution), () if dims is None else (len(unknown.names),))
    return pm.modelcontext(None).register_rv(
        own, unknown.block.variable, dims=dims, default_transform=transform
    )


def _can_start(distribution: Tensor, transform: Rescaled) -> bool:
    """Whether PyMC's own start is inside the support. That of a truncated prior may be its end."""
    start = transform.forward(support_point(distribution), *distribution.owner.inputs)
    return bool(np.isfinite(plain_function([], [start])()[0]).all())


def _title(factor: PriorFactor) -> str:
    return factor.title or getattr(factor.variables[0].owner.op, "_print_name", ["Prior"])[0]


@dataclass(frozen=True)
class _Prior:
    """The density, the draws and the transform of an `Unknown`. The rest is as in `add_unknown`."""

    unknown: Unknown
    known: Mapping[Tensor, Tensor]
    starts: Mapping[Tensor, Array]

    def undone(self, value: Tensor) -> tuple[dict[Tensor, Tensor], Tensor]:
        """The factors' variables at this value, and the log-determinant of their slope in it."""
        found, total = dict[Tensor, Tensor](), pt.as_tensor(np.float64(0))
        for factor in self.unknown.factors:
            own = pt.atleast_1d(value)[self.unknown.places(factor)]
            variables: Sequence[Tensor]
            if factor.inverse is None:
                variables, log_slope = [own if factor.variables[0].ndim else own[0]], 0.0
            else:
                variables, log_slope = factor.inverse(own)
            graphs: list[Tensor] = [*variables, total + log_slope]
            *variables, total = substituted(graphs, {**self.known, **found})
            found.update(zip(factor.variables, variables, strict=True))
        return found, total

    def logp(self, value: Tensor) -> Tensor:
        variables, log_slope = self.undone(value)
        each = (pm.logp(x, given, warn_rvs=False).sum() for x, given in variables.items())
        logp = sum(each, log_slope)
        is_ordered = self.unknown.is_ordered
        return logp if is_ordered is None else pt.switch(is_ordered(value), logp, -np.inf)

    def draw(self) -> Tensor:
        variables = [x for factor in self.unknown.factors for x in factor.variables]
        if (is_ordered := self.unknown.is_ordered) is None:
            return self._at({x: change_dist_size(drawable(x), (), expand=True) for x in variables})
        # The first of many draws that is in order. Failing that, one is sorted, which is exact if
        # the entries have one prior.
        each = {x: x.type() for x in variables}
        many = {each[x]: change_dist_size(drawable(x), (_TRIES,), expand=True) for x in variables}
        value = self._at(each)
        values, in_order = vectorize_graph([value, is_ordered(value)], many)
        return -pt.sort(-values[pt.argmax(in_order)])

    def to_standard(self, value: Tensor) -> Tensor:
        return self._on_line(self.undone(value)[0])

    def start(self) -> Array:
        return plain_function([], [self._on_line(self.starts)])()[0]

    def to_value(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        variables, of_transforms = {}, 0.0
        for factor in self.unknown.factors:
            left = pt.atleast_1d(standard)[self.unknown.places(factor)]
            for variable, transform in self._transforms(factor):
                shape = self._line_shape(variable, transform)
                own, left = left[: int(np.prod(shape))].reshape(shape), left[int(np.prod(shape)) :]
                variables[variable] = transform.backward(own, *variable.owner.inputs)
                of_transforms += transform.log_jac_det(own, *variable.owner.inputs).sum()
        value = self._at(variables)
        return value, of_transforms - self.undone(value)[1]

    def _at(self, variables: Mapping[Tensor, Tensor]) -> Tensor:
        graphs = [factor.values for factor in self.unknown.factors]
        return self.unknown.joined(substituted(graphs, {**self.known, **variables}))

    def _on_line(self, variables: Mapping[Tensor, Tensor]) -> Tensor:
        def of_factor(factor: PriorFactor) -> Tensor:
            pairs = self._transforms(factor)
            each = (t.forward(pt.as_tensor(variables[x]), *x.owner.inputs) for x, t in pairs)
            return pt.concatenate([part.ravel() for part in each])

        return self.unknown.joined([*map(of_factor, self.unknown.factors)])

    def _transforms(self, factor: PriorFactor) -> list[tuple[Tensor, Rescaled]]:
        pairs = zip(factor.variables, factor.transforms, strict=True)
        step = np.float64(factor.step or 1)
        return [
            (x, t or Rescaled(self.starts[x] * (factor.step is not None), step)) for x, t in pairs
        ]

    def _line_shape(self, variable: Tensor, transform: Rescaled) -> tuple[int, ...]:
        """The shape of a variable's values on the whole line. Shares have one fewer there."""
        start = transform.forward(pt.as_tensor(self.starts[variable]), *variable.owner.inputs)
        return plain_function([], [start])()[0].shape
