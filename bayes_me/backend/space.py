"""The free variables of a PyMC model as one unconstrained vector."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction, merged, stabilised
from bayes_me.backend.tape import Tape
from bayes_me.target import Target


class Space:
    """``point`` is that vector as an input of graphs, and ``start`` its first value."""

    def __init__(self, target: Target) -> None:
        model = self._model = target.model
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={model[name]: value for name, value in target.start.items()},
            return_transformed=True,
        )
        starts = NumpyFunction([], graphs)()
        self.start = np.concatenate([np.empty(0), *(value.ravel() for value in starts)])
        self.point = pt.tensor("point", dtype="float64", shape=self.start.shape)
        ends = np.cumsum([value.size for value in starts]).tolist()
        self._parts = {
            variable: self.point[end - value.size : end].reshape(value.shape)
            for variable, value, end in zip(model.value_vars, starts, ends, strict=True)
        }

    def of(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs of the model's random variables, as graphs of the point."""
        return clone_replace(self._model.replace_rvs_by_values(graphs), self._parts)

    def log_density(self) -> Tensor:
        """The model's, with the Jacobians of its transforms. It is -inf where it is undefined."""
        graph = FunctionGraph(outputs=[clone_replace(self._model.logp(), self._parts)], clone=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        return stabilised(graph.outputs[0])

    def evaluate(self, graphs: Sequence[Tensor], points: Array) -> list[Array]:
        """The value of each graph at (..., dimension) points."""
        tape = Tape(merged([self.point], self.of(graphs)), [self.start])
        run, batch = tape.runner(), points.shape[:-1]
        values = np.array([run(points[index]) for index in np.ndindex(batch)])
        parts = np.split(values, np.cumsum([prod(shape) for shape in tape.shapes])[:-1], axis=-1)
        return [part.reshape(batch + shape) for part, shape in zip(parts, tape.shapes, strict=True)]
