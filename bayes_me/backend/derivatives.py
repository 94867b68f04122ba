"""Derivatives of graphs, for the estimators that work with Jacobians."""

from collections.abc import Sequence

import pytensor.tensor as pt

from bayes_me._types import Tensor
from bayes_me.backend.evaluate import NumpyFunction, stable_function


def with_partials(inputs: Sequence[Tensor], output: Tensor) -> NumpyFunction:
    """An elementwise graph, followed by its derivative in each of its equally shaped inputs."""
    return stable_function(inputs, [output, *pt.grad(output.sum(), list(inputs))])


def directional(output: Tensor, wrt: Tensor, direction: Tensor) -> Tensor:
    """The derivative of ``output`` as ``wrt`` moves along ``direction``."""
    # The pullback is linear in its cotangent, so differentiating it again pushes forward.
    cotangent = pt.ones_like(output)
    pulled = pt.grad(None, wrt, known_grads={output: cotangent})
    return pt.grad(None, cotangent, known_grads={pulled: direction})
