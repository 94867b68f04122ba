"""The free variables of a PyMC model as one unconstrained vector."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction, plain_function
from bayes_me.backend.program import Program, stabilised
from bayes_me.backend.tape import Tape
from bayes_me.target import Target


class Space:
    """``point`` is that vector as an input of graphs, and ``start`` its first value.

    ``givens`` has each free variable as a graph of the point.
    """

    def __init__(self, target: Target) -> None:
        model = self._model = target.model
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={model[name]: value for name, value in target.start.items()},
            return_transformed=True,
        )
        starts = plain_function([], graphs)()
        self.start = np.concatenate([np.empty(0), *(value.ravel() for value in starts)])
        self.point = pt.tensor("point", dtype="float64", shape=self.start.shape)
        ends = np.cumsum([value.size for value in starts]).tolist()
        parts = {
            variable: self.point[end - value.size : end].reshape(value.shape).astype(variable.dtype)
            for variable, value, end in zip(model.value_vars, starts, ends, strict=True)
        }
        self._parts, values = parts, model.replace_rvs_by_values(model.free_RVs)
        self.givens = dict(zip(model.free_RVs, clone_replace(values, parts), strict=True))

    def program(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
        """From the point and these inputs to graphs of the model's random variables."""
        return Program([self.point, *inputs], outputs, self.givens)

    def function(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> NumpyFunction:
        return NumpyFunction(self.program(inputs, outputs))

    def gradients(self, total: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """Of a graph of the model's random variables, in the point and in another input."""
        variables, ignore = list(self.givens), {"disconnected_inputs": "ignore"}
        *slopes, by_other = pt.grad(
            total, [*variables, other], consider_constant=variables, **ignore
        )
        known = dict(zip(self.givens.values(), slopes, strict=True))
        return pt.grad(None, self.point, known_grads=known), by_other

    def log_density(self) -> Tensor:
        """The model's, with the Jacobians of its transforms. It is -inf where it is undefined."""
        graph = FunctionGraph(outputs=[clone_replace(self._model.logp(), self._parts)], clone=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        return stabilised(graph.outputs[0])

    def evaluate(self, graphs: Sequence[Tensor], points: Array) -> list[Array]:
        """The value of each graph at (..., dimension) points."""
        return Tape(self.program([], graphs), [self.start]).over(points)
