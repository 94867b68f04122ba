"""Run a PyTensor graph many times at fixed shapes, with no compilation.

A sampler evaluates one graph of a few hundred small operations some 100,000 times. Compiling it
with Numba takes a minute, and calling NumPy for each operation is slow and holds the GIL. Instead
the graph is traced once: what depends on the data alone is computed then, and the rest becomes
instructions for one `machine` that is compiled once and cached.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant

from bayes_me._types import Array
from bayes_me.backend import machine
from bayes_me.backend.evaluate import numpy_call
from bayes_me.backend.kernel_op import KernelOp, kernel_argument
from bayes_me.backend.lowering import lower
from bayes_me.backend.recorder import Call, Cells, Operand, Recorder, first_address


class Tape:
    """A graph whose first inputs vary and whose other inputs are data.

    Parameters
    ----------
    graph
        A ``FunctionGraph``, in which no shape depends on the values of the inputs that vary.
    examples
        A value for each input that varies.
    data
        The values of the other inputs.
    """

    def __init__(self, graph: Any, examples: Sequence[Array], data: Sequence[Array] = ()) -> None:
        recorder = self._recorder = Recorder()
        inputs = [(recorder.allocate(np.shape(x)), x) for x in examples] + [(x, x) for x in data]
        self._n_inputs = recorder.size
        with np.errstate(all="ignore"):
            outputs = [recorder.addresses(x) for x, _ in _trace(recorder, graph, inputs)]
        self.shapes = [output.shape for output in outputs]
        self._outputs = np.concatenate([output.ravel() for output in outputs])
        self._indices = np.concatenate(recorder.indices)

    def runner(self) -> Callable[[Array], Array]:
        """A function from flat inputs to flat outputs. Give each thread its own."""
        memory = np.zeros(self._recorder.size + 1)
        for start, values in self._recorder.constants:
            memory[start : start + len(values)] = values
        stages: list[Callable[[], None]] = []
        for in_python, steps in groupby(self._recorder.steps, lambda step: isinstance(step, Call)):
            if in_python:
                stages += [_bind(step, memory) for step in steps if isinstance(step, Call)]
            else:
                program = np.array(list(steps), dtype=np.int64)
                stages.append(partial(machine.run, program, memory, self._indices))
        inputs, outputs = memory[: self._n_inputs], self._outputs

        def run(point: Array) -> Array:
            inputs[:] = point
            for stage in stages:
                stage()
            return memory[outputs]

        return run


def _bind(call: Call, memory: Array) -> Callable[[], None]:
    def view(cells: Cells) -> Array:
        start = first_address(cells.addresses)
        return memory[start : start + cells.addresses.size].reshape(cells.shape)

    arguments = [view(x) if isinstance(x, Cells) else x for x in call.arguments]
    function, results = call.function, [view(cells) for cells in call.results]

    def stage() -> None:
        values = function(*arguments)
        for result, value in zip(results, values if len(results) > 1 else [values], strict=True):
            result[...] = value

    return stage


#: How a variable is recorded, and its value in the example run.
Traced = tuple[Operand, Any]


def _trace(recorder: Recorder, graph: Any, inputs: Sequence[Traced]) -> list[Traced]:
    known = dict(zip(graph.inputs, inputs, strict=True))

    def read(variable: Any) -> Traced:
        return (variable.data, variable.data) if isinstance(variable, Constant) else known[variable]

    for node in graph.toposort():
        traced = _trace_node(recorder, node, [read(variable) for variable in node.inputs])
        known.update(zip(node.outputs, traced, strict=True))
    return [read(variable) for variable in graph.outputs]


def _trace_node(recorder: Recorder, node: Any, inputs: Sequence[Traced]) -> list[Traced]:
    if isinstance(node.op, OpFromGraph):
        return _trace(recorder, node.op.fgraph, inputs)
    operands = [operand for operand, _ in inputs]
    function = numpy_call(node.op, node)
    examples = function(*(example for _, example in inputs))
    examples = examples if len(node.outputs) > 1 else [examples]
    is_shape = type(node.op).__name__ in ("Shape", "Shape_i")
    if is_shape or not any(isinstance(operand, Cells) for operand in operands):
        return [(example, example) for example in examples]

    if isinstance(node.op, KernelOp):
        arguments = [x if isinstance(x, Cells) else kernel_argument(x) for x in operands]
        results = recorder.call(node.op.function, arguments, examples)
    else:
        results = lower(recorder, node, operands, examples) or recorder.call(
            _with_dtypes(function, node, operands), operands, examples
        )
    return list(zip(results, examples, strict=True))


def _with_dtypes(
    function: Callable[..., Any], node: Any, operands: Sequence[Operand]
) -> Callable[..., Any]:
    """The machine holds floats alone, so give NumPy back the types that it expects."""
    dtypes = [
        v.dtype if isinstance(x, Cells) else None
        for v, x in zip(node.inputs, operands, strict=True)
    ]

    def call(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(
                *(x if t is None else x.astype(t) for x, t in zip(values, dtypes, strict=True))
            )

    return call
