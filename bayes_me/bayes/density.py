"""A PyMC model as functions of one unconstrained vector."""

from collections.abc import Callable
from math import prod

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction, simplified, stabilised
from bayes_me.backend.tape import Tape
from bayes_me.bayes.target import Target

#: From a point to the log-density and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]


class Density:
    """The log posterior with its gradient, and the values of the model's variables."""

    def __init__(self, target: Target) -> None:
        model, self._rules = target.model, target.rules
        self._model = model
        self._starts = NumpyFunction([], _start_graphs(target))()
        self.start = np.concatenate([value.ravel() for value in self._starts])
        logp = stabilised(_minus_infinity_if_invalid(model.logp()))
        inputs = [*model.value_vars, *(model[name] for name in self._rules[0])]
        self._graph = simplified(inputs, [logp, *pt.grad(logp, model.value_vars)])
        self._tapes: dict[int, Tape] = {}

    def function(self, level: int) -> LogDensity:
        """The density under ``target.rules[level]``. Give each thread its own."""
        if level not in self._tapes:
            self._tapes[level] = Tape(self._graph, self._starts, list(self._rules[level].values()))
        run = self._tapes[level].runner()

        def density(point: Array) -> tuple[float, Array]:
            result = run(point)
            return result[0], result[1:]

        return density

    def variables(self, points: Array) -> dict[str, Array]:
        """Every free and deterministic variable at (chains, draws, dimension) points."""
        model = self._model
        wanted = [*model.deterministics, *model.free_RVs]
        tape = Tape(simplified(model.value_vars, model.replace_rvs_by_values(wanted)), self._starts)
        draws = np.apply_along_axis(tape.runner(), -1, points)
        parts = np.split(draws, np.cumsum([prod(shape) for shape in tape.shapes])[:-1], axis=-1)
        return {
            variable.name: part.reshape(*points.shape[:2], *shape)
            for variable, part, shape in zip(wanted, parts, tape.shapes, strict=True)
        }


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
