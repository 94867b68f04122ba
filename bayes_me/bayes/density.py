"""A PyMC model as functions of one unconstrained vector."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction, stabilised
from bayes_me.bayes.target import Target

Rule = Mapping[str, Array]


class Density:
    """The log posterior with its gradient, and the values of the model's variables."""

    def __init__(self, target: Target) -> None:
        model = self._model = target.model
        self._data_names = list(target.rules[0])
        self._inputs = [*model.value_vars, *(model[name] for name in self._data_names)]
        starts = NumpyFunction([], _start_graphs(target))()
        self.start = np.concatenate([value.ravel() for value in starts])
        ends = np.cumsum([value.size for value in starts])
        self._parts = [(slice(e - v.size, e), v.shape) for e, v in zip(ends, starts, strict=True)]

        logp = stabilised(_minus_infinity_if_invalid(model.logp()))
        gradient = pt.concatenate([g.ravel() for g in pt.grad(logp, model.value_vars)])
        self._logp = NumpyFunction(self._inputs, [logp, gradient])

    def __call__(self, point: Array, rule: Rule) -> tuple[float, Array]:
        logp, gradient = self._logp(*self._split(point), *map(rule.get, self._data_names))
        return float(logp), gradient

    def variables(self, points: Array) -> dict[str, Array]:
        """Every free and deterministic variable at (chains, draws, dimension) points."""
        names, function = self._variables
        draws = [function(*self._split(point)) for point in points.reshape(-1, points.shape[-1])]
        return {
            name: np.reshape(values, (*points.shape[:2], *values[0].shape))
            for name, values in zip(names, zip(*draws, strict=True), strict=True)
        }

    @cached_property
    def _variables(self) -> tuple[list[str], NumpyFunction]:
        wanted = [*self._model.deterministics, *self._model.free_RVs]
        graphs = self._model.replace_rvs_by_values(wanted)
        return [v.name for v in wanted], NumpyFunction(self._model.value_vars, graphs)

    def _split(self, point: Array) -> list[Array]:
        return [point[part].reshape(shape) for part, shape in self._parts]


def _start_graphs(target: Target) -> list[Tensor]:
    model = target.model
    return make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={model[name]: value for name, value in target.start.items()},
        return_transformed=True,
    )


def _minus_infinity_if_invalid(logp: Tensor) -> Tensor:
    graph = FunctionGraph(outputs=[clone_replace(logp)], clone=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs[0]
