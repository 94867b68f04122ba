"""Evaluate a PyTensor graph as a flat list of NumPy calls.

PyTensor's Numba and C backends take a minute or more to compile these models, and its Python
backend applies several functions one element at a time. The estimators' graphs are short and work
on whole arrays, so plain NumPy calls serve them well, for any shapes and with no compiler.
"""

from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayes_me._types import Array, Tensor
from bayes_me.backend.kernel_op import KernelGradient, KernelValue


class NumpyFunction:
    """A callable from the values of ``inputs`` to the list of the values of ``outputs``.

    Shared variables that are not inputs keep the value that they have now.
    """

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._load(simplified(inputs, outputs))

    @classmethod
    def of_graph(cls, graph: Any) -> "NumpyFunction":
        """The function of a ``FunctionGraph`` as it stands."""
        function = cls.__new__(cls)
        function._load(graph)
        return function

    def _load(self, graph: Any) -> None:
        slots = {variable: index for index, variable in enumerate(graph.inputs)}
        self._initial: list[Any] = [None] * len(slots)
        self._dtypes = [variable.type.dtype for variable in graph.inputs]

        def slot(variable: Tensor) -> int:
            if variable not in slots:
                slots[variable] = len(self._initial)
                self._initial.append(variable.data if isinstance(variable, Constant) else None)
            return slots[variable]

        steps = []
        for node in graph.toposort():
            step = numpy_call(node.op, node), [*map(slot, node.inputs)], [*map(slot, node.outputs)]
            if any(self._initial[s] is None for s in step[1]):
                steps.append(step)
            else:
                _run([(*step, [])], self._initial)
        self._outputs = [slot(variable) for variable in graph.outputs]
        # Each intermediate array is released after its last use, which bounds the memory.
        last_use = {s: index for index, (_, reads, _) in enumerate(steps) for s in reads}
        self._steps = [
            (call, reads, writes, [s for s in reads if last_use[s] == i and s not in self._outputs])
            for i, (call, reads, writes) in enumerate(steps)
        ]

    def __call__(self, *arguments: Any) -> list[Array]:
        values = self._initial.copy()
        for index, (argument, dtype) in enumerate(zip(arguments, self._dtypes, strict=True)):
            values[index] = np.asarray(argument, dtype=dtype)
        _run(self._steps, values)
        return [np.asarray(values[s]) for s in self._outputs]


def _run(steps: Sequence[Any], values: list[Any]) -> None:
    # Both branches of a switch are computed, so the unused one may overflow harmlessly.
    with np.errstate(all="ignore"):
        for call, reads, writes, released in steps:
            result = call(*[values[s] for s in reads])
            if len(writes) == 1:
                values[writes[0]] = result
            else:
                for s, value in zip(writes, result, strict=True):
                    values[s] = value
            for s in released:
                values[s] = None


def stabilised(output: Tensor) -> Tensor:
    """A copy of a graph in its numerically stable form. Apply this before differentiating."""
    return rewrite_graph(clone_replace(output), include=("canonicalize", "stabilize"))


def simplified(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
    """A rewritten copy of the graph, as a ``FunctionGraph``."""
    graph = _copy(inputs, outputs)
    rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize"), clone=False)
    return _merge(graph)


def merged(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
    """A copy without repeated work. For graphs written in a stable form, it saves the rewriting."""
    return _merge(_copy(inputs, outputs))


def _copy(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
    fresh = {variable: variable.type() for variable in inputs}
    frozen = {
        variable: pt.constant(variable.get_value(), dtype=variable.dtype)
        for variable in ancestors(outputs, blockers=inputs)
        if isinstance(variable, TensorSharedVariable) and variable not in fresh
    }
    outputs = clone_replace(list(outputs), fresh | frozen)
    return FunctionGraph(list(fresh.values()), outputs, clone=False)


def _merge(graph: Any) -> Any:
    MergeOptimizer().rewrite(graph)
    _share_kernel_passes(graph)
    return graph


def _share_kernel_passes(graph: Any) -> None:
    """Take a kernel's value from its gradient pass, unless that pass waits for the value."""
    for node in graph.toposort():
        if not isinstance(node.op, KernelGradient):
            continue
        for other, _ in list(graph.clients[node.inputs[1]]):
            same = other.op == KernelValue(node.op.kernel) and other.inputs == node.inputs[1:]
            if same and other.outputs[0] not in set(ancestors(node.inputs[:1])):
                graph.replace(other.outputs[0], node.outputs[0])


@singledispatch
def numpy_call(op: Any, node: Any) -> Callable[..., Any]:
    """A function that computes the node's output, or the list of them if there are several."""
    is_array = [hasattr(variable.type, "broadcastable") for variable in node.inputs]

    def perform(*inputs: Any) -> Any:
        arrays = [np.asarray(x) if array else x for x, array in zip(inputs, is_array, strict=True)]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


@numpy_call.register(OpFromGraph)
def _inner_graph(op: Any, node: Any) -> Callable[..., Any]:
    inner = NumpyFunction.of_graph(op.fgraph)
    return inner if len(node.outputs) > 1 else lambda *inputs: inner(*inputs)[0]


@numpy_call.register(Blockwise)
def _blockwise(op: Any, node: Any) -> Callable[..., Any]:
    if isinstance(op.core_op, Dot):
        return np.matmul
    if type(op.core_op).__name__ == "MatrixInverse":
        return np.linalg.inv
    return numpy_call.dispatch(object)(op, node)


@numpy_call.register(DimShuffle)
def _dimshuffle(op: Any, node: Any) -> Callable[..., Any]:
    axes = [*op.shuffle, *op.drop]
    index = (*(None if a == "x" else slice(None) for a in op.new_order), *(0 for _ in op.drop))
    return lambda x: np.asarray(x).transpose(axes)[index]


def _fold(ufunc: np.ufunc) -> Callable[..., Any]:
    def call(first: Any, *rest: Any) -> Any:
        for value in rest:
            first = ufunc(first, value)
        return first

    return call


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: _fold(np.add),
    ps.Mul: _fold(np.multiply),
    ps.AND: _fold(np.bitwise_and),
    ps.OR: _fold(np.bitwise_or),
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Clip: np.clip,
    ps.Reciprocal: partial(np.divide, 1.0),
    ps.Second: lambda shape, x: np.broadcast_arrays(shape, x)[1].copy(),
    ps.math.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.math.Log1mexp: _log1mexp,
    ps.math.Psi: scipy.special.psi,
}


def _scalar_function(scalar_op: Any) -> Any:
    if type(scalar_op) in _ELEMENTWISE:
        return _ELEMENTWISE[type(scalar_op)]
    name = (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    library = scipy.special if name.startswith("scipy.special.") else np
    return getattr(library, name.rpartition(".")[2], None)


@numpy_call.register(Elemwise)
def _elemwise(op: Any, node: Any) -> Callable[..., Any]:
    function = _scalar_function(op.scalar_op)
    if function is None or len(node.outputs) > 1:
        return numpy_call.dispatch(object)(op, node)
    dtype = node.outputs[0].type.dtype
    if all(variable.type.dtype == dtype for variable in node.inputs):
        return function
    if dtype == "float64":
        # NumPy would compute on small integers in half precision.
        return lambda *inputs: function(*[np.asarray(x, dtype=dtype) for x in inputs])
    return lambda *inputs: np.asarray(function(*inputs), dtype=dtype)


@numpy_call.register(CAReduce)
def _reduce(op: Any, node: Any) -> Callable[..., Any]:
    ufunc = {"add": np.add, "mul": np.multiply, "maximum": np.maximum}.get(str(op.scalar_op))
    if ufunc is None:
        return numpy_call.dispatch(object)(op, node)
    return partial(ufunc.reduce, axis=op.axis, dtype=node.outputs[0].type.dtype)
