"""Random variables of a PyMC model, made from graphs of the model's other variables.

PyMC's tools work on copies of a model. So a variable's density, its draws and its transform may
read only the variable's own inputs. Here they are written on the model's variables directly, and
those that they read become the inputs, and so the arrows of the model's graph.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from bayes_me.backend.program import substituted
from bayes_me.layers.densities import normal_logp
from bayes_me.types import Array, Tensor

Dims = tuple[str, ...] | None
#: Keeps the density of effects finite where their variance is held at zero.
LEAST_SD = 1e-100


class NumpyDraws(NamedTuple):
    """Draws that NumPy makes, as ``function(rng, *values of the inputs)``."""

    function: Callable[..., Array]
    inputs: Sequence[Tensor]


class Standardising(NamedTuple):
    """A one-to-one map between a variable's values and those that a sampler moves in.

    ``to_value`` also returns the log-determinant of its slope. ``start`` is a first standard value.
    """

    to_standard: Callable[[Tensor], Tensor]
    to_value: Callable[[Tensor], tuple[Tensor, Tensor]]
    start: Array


@dataclass(frozen=True)
class DataOrder:
    """The way between rows that are sorted by subject and time, and the order of the user's data.

    ``positions`` has where each sorted row stood in the data, and ``subject`` its subject.
    """

    positions: Array
    subject: Array

    def of(self, rows: Array) -> "DataOrder":
        """The order of some of the rows, which may repeat."""
        return DataOrder(self.positions[rows], self.subject[rows])

    def shown(self, values: Tensor) -> Tensor:
        """Values of the sorted rows, in the data's order."""
        return values if self._is_sorted else values[self._order]

    def sorted(self, values: Tensor) -> Tensor:
        """Values in the data's order, on the sorted rows."""
        return values if self._is_sorted else values[np.argsort(self._order)]

    def by_subject(self, values: Tensor) -> Tensor:
        """The values of the subjects who have any of the rows, as they first appear in the data.

        PyMC labels a log-density with its variable's rows if there are as many. Those labels are
        then right.
        """
        subjects = self.subject[self._order]
        return values[subjects[np.sort(np.unique(subjects, return_index=True)[1])]]

    def dim(self, name: str) -> str:
        """Add the rows to the current model as a dimension, labelled by position in the data."""
        return declare_dim(name, self.positions[self._order].tolist())

    @property
    def _order(self) -> Array:
        return np.argsort(self.positions, kind="stable")

    @property
    def _is_sorted(self) -> bool:
        return bool(np.all(np.diff(self.positions) >= 0))


def declare_dim(name: str, labels: Sequence[object]) -> str:
    """Add a labelled dimension to the current model."""
    pm.modelcontext(None).add_coord(name, list(labels))
    return name


def random_variable(
    name: str,
    title: str,
    *,
    logp: Callable[[Tensor], Tensor],
    draw: Tensor | NumpyDraws,
    observed: Array | None = None,
    standardising: Standardising | None = None,
    dims: Dims = None,
) -> Tensor:
    """Add a variable to the current model. It is either ``observed``, or has a ``standardising``.

    ``title`` names its distribution. A ``draw`` that is a graph has random variables of its own.
    """
    like = standardising.start if standardising is not None else np.asarray(observed)
    value, standard = (pt.tensor(dtype=like.dtype, shape=like.shape) for _ in range(2))
    graphs = {"logp": logp(value)}
    if standardising is not None:
        graphs["forward"] = standardising.to_standard(value)
        graphs["backward"], graphs["log_slope"] = standardising.to_value(standard)
    extra = [*map(pt.as_tensor, draw.inputs)] if isinstance(draw, NumpyDraws) else []
    if not isinstance(draw, NumpyDraws):
        graphs["draw"] = pt.specify_shape(draw, like.shape)
    parents = _parents(graphs.values())
    template = _Template(graphs, parents, [value, standard], n_after=len(extra))

    def simulate(_: Array, *arrays: Array, rng: np.random.Generator, size: Any) -> Array:
        _refuse_batches(name, size)
        return np.asarray(draw.function(rng, *arrays[len(parents) :]), dtype=like.dtype)

    def dist(_: Tensor, *inputs: Tensor) -> Tensor:
        _refuse_batches(name, inputs[-1].type.shape[0] if hasattr(inputs[-1], "shape") else None)
        return template.graph("draw", inputs[:-1])

    # The first input only tells PyMC the variable's shape.
    inputs = [pt.as_tensor(np.zeros_like(like)), *parents, *extra]
    axes = [",".join(f"d{i}_{k}" for k in range(x.ndim)) for i, x in enumerate(inputs)]
    options: dict[str, Any] = (
        {"random": simulate} if isinstance(draw, NumpyDraws) else {"dist": dist}
    )
    if standardising is not None:
        options["default_transform"] = _Standardised(template)
        options["support_point"] = lambda rv, size, _, *x: template.graph("backward", x, like)
    return pm.CustomDist(
        name,
        *inputs,
        logp=lambda given, _, *x: template.graph("logp", x, given),
        signature=f"({'),('.join(axes)})->({axes[0]})",
        class_name=title,
        dtype=str(like.dtype),
        shape=like.shape,
        observed=observed,
        dims=dims,
        **options,
    )


def _refuse_batches(name: str, size: Any) -> None:
    if size:
        raise NotImplementedError(f"{name!r} is drawn once at a time. Use pm.draw(draws=...).")


def _parents(graphs: Any) -> list[Tensor]:
    """The model's variables that some graphs read directly, and any other values that may vary."""
    named = set(pm.modelcontext(None).root.named_vars.values())
    return [
        x
        for x in ancestors(graphs, blockers=named)
        if x in named or (isinstance(x, SharedVariable) and hasattr(x, "shape"))
    ]


class _Template:
    """Graphs by name, as functions of their parents and of one further argument."""

    def __init__(
        self,
        graphs: dict[str, Tensor],
        parents: list[Tensor],
        arguments: list[Tensor],
        n_after: int,
    ) -> None:
        self._parents, self._arguments = [x.type() for x in parents], arguments
        found = substituted([*graphs.values()], dict(zip(parents, self._parents, strict=True)))
        self._graphs, self.n_inputs = dict(zip(graphs, found, strict=True)), len(parents) + n_after

    def graph(self, name: str, inputs: Sequence[Tensor], argument: Tensor = None) -> Tensor:
        pairs = [*zip(self._parents, inputs, strict=False)]
        if argument is not None:
            pairs += [(placeholder, argument) for placeholder in self._arguments]
        given = {old: pt.cast(new, old.dtype) for old, new in pairs}
        return substituted([self._graphs[name]], given)[0]


class _Standardised(Transform):
    """A `Standardising` as PyMC takes it."""

    name = "standardised"

    def __init__(self, template: _Template) -> None:
        self._template = template

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._at("forward", value, inputs)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._at("backward", value, inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._at("log_slope", value, inputs)

    def _at(self, name: str, value: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        # Besides ours, a variable's inputs are its size, which is earlier, and its generators.
        tensors = [x for x in inputs if hasattr(x, "shape")]
        return self._template.graph(name, tensors[len(tensors) - self._template.n_inputs :], value)


class Rescaled(Transform):
    """The map ``value = centre + scale x standard``. By default the scale is the variable's own,
    which is its last input."""

    name = "standardised"

    def __init__(self, centre: Array | float = 0.0, scale: Array | float | None = None) -> None:
        self._centre, self._scale = centre, scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self._centre) / self._scale_of(inputs)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._centre + self._scale_of(inputs) * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._scale_of(inputs)) + pt.zeros_like(value)

    def _scale_of(self, inputs: Sequence[Tensor]) -> Tensor:
        return inputs[-1] if self._scale is None else self._scale


def coloured_normals(
    name: str,
    title: str,
    shape: tuple[int, ...],
    *,
    colour: Callable[[Tensor], Tensor],
    whiten: Callable[[Tensor], Tensor],
    log_det: Tensor,
    dims: Dims,
) -> Tensor:
    """Add a variable that is a linear function of standard normals, in which it is sampled.

    ``whiten`` is the inverse of ``colour``, whose determinant has the logarithm ``log_det``.
    """
    return random_variable(
        name,
        title,
        logp=lambda value: normal_logp(whiten(value), 0.0, np.float64(1)).sum() - log_det,
        draw=colour(pm.Normal.dist(shape=shape)),
        standardising=Standardising(whiten, lambda x: (colour(x), log_det), np.zeros(shape)),
        dims=dims,
    )


def normal_effects(name: str, root: Tensor, n_levels: int, dims: tuple[str, ...]) -> Tensor:
    """Add each level's normal effects to the current model, and return them as (levels, effects).

    ``root`` is the Cholesky factor of their covariance. With one dimension in ``dims`` there is one
    effect, and the variable is a vector.
    """
    size = root.type.shape[0]
    root = root + LEAST_SD * np.eye(size)
    if len(dims) == 1:
        options = {"shape": n_levels, "dims": dims, "default_transform": Rescaled()}
        return pm.Normal(name, 0, root[0, 0], **options)[:, None]
    return coloured_normals(
        name,
        "MvNormal",
        (n_levels, size),
        colour=lambda standard: pt.dot(standard, root.T),
        whiten=lambda effects: pt.linalg.solve_triangular(root, effects.T, lower=True).T,
        log_det=n_levels * pt.log(pt.sum(root * np.eye(size), axis=1)).sum(),
        dims=dims,
    )


def plain_name(text: str) -> str:
    """A user's column as part of the name of a variable, which files and PyMC restrict."""
    return re.sub(r"\W+", "_", text).strip("_")
