"""A model's parameters as variables of a PyMC model, under the names and in the units of a fit.

The parts declare their priors as NUTS takes them, on standardised variables. Here that is done in a
model aside, and its `PriorFactor`s are gathered into one variable for each block of ``fit.idata``.
The standardised variables become that variable's transform.

A block that its factors do not make up, such as the variance behind a prior on an SD, is worked out
from the variables that do have the priors. Those are `Form`s, which ``fit.idata`` then has too.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.pytensorf import rvs_in_graph

from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.program import substituted
from bayes_me.generative.joint_prior import Unknown, add_unknown
from bayes_me.layers.linear import lower_root, with_correlations
from bayes_me.layers.variables import Dims, declare_dim
from bayes_me.parameters import Block, names_of
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.factors import Form, PriorFactor
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Tensor

#: Leaves a correlation of 1, which ``pm.do`` may set, a Cholesky factor.
_MARGIN = 1e-14


class _ModelValues(Values):
    """Parameters that are a model's variables, and so lie inside their ranges."""

    def covariance_root(
        self, variances: Sequence[str], correlations: Mapping[tuple[int, int], str]
    ) -> Tensor:
        """The Cholesky factor, which unlike other roots has a slope where nothing is correlated."""
        size, by_pair = len(variances), {pair: self[x] for pair, x in correlations.items()}
        matrix = with_correlations(by_pair, size) + _MARGIN * np.eye(size)
        root = lower_root(matrix, size) if by_pair else np.eye(size)
        return pt.specify_shape(pt.sqrt(self.take(variances))[:, None] * root, (size, size))


class ModelParameters:
    """The parameters that ``declare_all`` declares, ready to be added to a PyMC model.

    Attributes
    ----------
    unknowns
        The free variables. Each comes after those that its prior depends on.
    """

    def __init__(self, declare_all: Callable[[], Declarations]) -> None:
        with pm.Model(model=None) as self._aside:
            self._declared = declared = declare_all()
        self._blocks = [*declared.blocks, *declared.nuisance]
        self._graphs = {name: declared.values[name] for name in names_of(self._blocks)}
        self._graphs |= declared.constants
        self._held = {name for name, graph in self._graphs.items() if not rvs_in_graph(graph)}
        varying = (_part(block, self._graphs.keys() - self._held) for block in self._blocks)
        self._varying = [block for block in varying if block.names]
        self.unknowns = list(_unknowns(declared.factors, self._varying))

    def first_guess(self) -> Values:
        """Each parameter's starting value, as a constant."""
        values, graphs = Values(), substituted([*self._graphs.values()], self._starts())
        for name, guess in zip(self._graphs, plain_function([], graphs)(), strict=True):
            values[name] = guess
        return values

    def add(self) -> Values:
        """Add the parameters to the current model. Each value that is returned reads the variable
        that ``fit.idata`` has it in, so ``pm.do`` on that variable reaches all that follows."""
        added, starts = _Added(self._graphs, _ModelValues(), {}), self._starts()
        for block in self._blocks:
            if (held := _part(block, self._held)).names:
                added.derive(held if held == block else _renamed(held, "fixed"), held.names)
        for unknown in self.unknowns:
            unknown = replace(unknown, is_ordered=self._order_of(unknown, added.values))
            variable = add_unknown(unknown, added.known, starts, _dims(unknown.block))
            added.keep(unknown.names, variable)
        for block in self._varying:
            if all(unknown.block != block for unknown in self.unknowns):
                added.derive(block, block.names)
        return added.values

    def _starts(self) -> dict[Tensor, Tensor]:
        """A first value of each variable of the model aside, and of those behind the factors."""
        stated = self._declared.start
        behind = (variable for factor in self._declared.factors for variable in factor.variables)
        return {
            x: np.asarray(
                stated[x.name] if x.name in stated else plain_function([], [support_point(x)])()[0],
                dtype=float,
            )
            for x in (*self._aside.free_RVs, *behind)
        }

    def _order_of(self, unknown: Unknown, held: Values) -> Callable[[Tensor], Tensor] | None:
        """Whether a block that must decrease does, as a function of its part that is not held."""
        for whole in self._declared.decreasing:
            if whole.variable == unknown.block.variable:
                return partial(_decreases, whole.names, unknown.names, held)
        return None


@dataclass(frozen=True)
class _Added:
    """The parameters that a model has so far.

    ``graphs`` has each parameter in the model aside, and ``known`` takes such graphs to the same
    in the new model.
    """

    graphs: Mapping[str, Tensor]
    values: Values
    known: dict[Tensor, Tensor]

    def keep(self, names: Sequence[str], variable: Tensor) -> None:
        if names[0] not in self.graphs:  # a form, which is no parameter
            return
        if variable.ndim:
            self.values.put(names, variable)
        else:
            self.values[names[0]] = variable
        for name in names:
            self.known.setdefault(self.graphs[name], self.values[name])

    def derive(self, block: Block, names: Sequence[str]) -> None:
        """Add a block whose values follow from the variables so far."""
        entries = [
            self.values[x] if x in self.values else substituted([self.graphs[x]], self.known)[0]
            for x in names
        ]
        graph = entries[0] if block.labels is None else pt.stack(entries)
        self.keep(names, pm.Deterministic(block.variable, graph, dims=_dims(block)))


def _decreases(whole: Sequence[str], part: Sequence[str], held: Values, value: Tensor) -> Tensor:
    entries = pt.stack([value[part.index(x)] if x in part else held[x] for x in whole])
    return pt.all(entries[:-1] > entries[1:])


def _unknowns(factors: Sequence[PriorFactor], varying: Sequence[Block]) -> Iterator[Unknown]:
    home = {name: block for block in varying for name in block.names}
    groups: dict[str, list[PriorFactor]] = {}
    for factor in factors:
        block = home[factor.names[0]] if factor.form is None else factor.form.block
        groups.setdefault(block.variable, []).append(factor)
    for group in map(tuple, groups.values()):
        if forms := [factor.form for factor in group if factor.form is not None]:
            form = Form.joined(forms)
            yield Unknown(form.block, form.block.names, group, form)
            continue
        block = home[group[0].names[0]]
        own = _part(block, {name for factor in group for name in factor.names})
        if own == block:
            yield Unknown(block, block.names, group)
        else:
            form = Form(_renamed(own, "free"), methodcaller("take", own.names))
            yield Unknown(form.block, own.names, group, form)


def _part(block: Block, names: set[str]) -> Block:
    """The block with only those of its parameters that have these names."""
    if block.labels is None:
        return block if block.variable in names else replace(block, labels=())
    pairs = zip(block.labels, block.names, strict=True)
    return replace(block, labels=tuple(label for label, name in pairs if name in names))


def _renamed(block: Block, prefix: str) -> Block:
    """A block's labels in a variable of their own, as ``fit.idata`` has a part of a block."""
    return replace(block, variable=f"{prefix}_{block.variable}")


def _dims(block: Block) -> Dims:
    return None if block.labels is None else (declare_dim(block.dim, block.labels),)
