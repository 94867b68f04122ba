"""A PyTensor graph as a list of steps, which both evaluators start from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, node_rewriter, out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort

from bayes_me.backend.kernel_op import KernelGradient, KernelValue
from bayes_me.types import Tensor


class NodeStep(NamedTuple):
    """A node, and the numbers of the slots that it reads, writes, and is the last to read."""

    node: Any
    reads: list[int]
    writes: list[int]
    releases: list[int]


class Program:
    """The graph as it stands, in order and without repeated work. Nothing is copied or rewritten.

    The inputs have the first slots. ``givens`` maps variables to others that stand for them. A
    shared variable that is not an input keeps the value that it has now.

    Attributes
    ----------
    constants
        The value of each slot that holds a constant, and None for the others.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        givens: Mapping[Tensor, Tensor] | None = None,
    ) -> None:
        self.inputs, self.steps = list(inputs), list[NodeStep]()
        self.constants: list[Any] = [None] * len(inputs)
        self._slots = {variable: index for index, variable in enumerate(inputs)}
        self._seen: dict[Any, list[int]] = {}
        givens, pending = givens or {}, list(outputs)
        while pending:
            variable = pending[-1]
            sources = (
                [givens[variable]] if variable in givens else getattr(variable.owner, "inputs", [])
            )
            if variable in self._slots:
                pending.pop()
            elif missing := [source for source in sources if source not in self._slots]:
                pending += reversed(missing)
            elif variable in givens:
                self._slots[variable] = self._slots[givens[variable]]
            else:
                self._add(variable)
        self.outputs = [self._slots[variable] for variable in outputs]
        last_reader = {slot: step for step in self.steps for slot in step.reads}
        for slot, step in last_reader.items():
            if slot not in self.outputs:
                step.releases.append(slot)

    def _add(self, variable: Tensor) -> None:
        node = variable.owner
        if node is not None:
            reads = [self._slots[source] for source in node.inputs]
            key, values = (node.op, *reads), [None] * len(node.outputs)
        elif isinstance(variable, Constant):
            key, values = variable.signature(), [variable.data]
        else:
            key, values = variable, [variable.get_value()]
        if key not in self._seen:
            self._seen[key] = list(range(len(self.constants), len(self.constants) + len(values)))
            self.constants += values
            if node is not None:
                self.steps.append(NodeStep(node, reads, self._seen[key], []))
        self._slots.update(
            zip([variable] if node is None else node.outputs, self._seen[key], strict=True)
        )


def substituted(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """The graphs with other inputs, sharing all that does not depend on those.

    PyTensor's ``graph_replace`` may copy a random variable, which its model then no longer knows.
    """
    new = {old: old.type.filter_variable(value) for old, value in replacements.items()}
    for node in toposort(outputs, blockers=replacements):
        if any(variable in new for variable in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            for old, output in zip(node.outputs, copy.outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(output, output) for output in outputs]


def stabilised(output: Tensor) -> Tensor:
    """A copy of a graph in its numerically stable form. Apply this before differentiating."""
    stable = rewrite_graph(clone_replace(output), include=("canonicalize", "stabilize"))
    return rewrite_graph(stable, include=(), custom_rewrite=out2in(_finite_log_erfc))


@node_rewriter([pt.log])
def _finite_log_erfc(_: Any, node: Any) -> list[Tensor] | None:
    """Rewrite log(erfc(x)) in a form that is finite everywhere.

    PyTensor switches away from log(erfc(x)) where that underflows, but the unused branch still
    makes the gradient NaN.
    """
    inner = node.inputs[0].owner
    if inner is None or inner.op != pt.erfc:
        return None
    (x,) = inner.inputs
    log_tail = pt.log(pt.erfcx(pt.switch(x > 0, x, -x))) - pt.sqr(x)
    return [pt.switch(x > 0, log_tail, pt.log(2 - pt.exp(log_tail))).astype(node.outputs[0].dtype)]


def simplified(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
    """The program of a rewritten copy of a graph. A graph in a stable form needs no rewriting."""
    fresh = {variable: variable.type() for variable in inputs}
    return Program(list(fresh.values()), rewritten(outputs, fresh))


def rewritten(outputs: Sequence[Tensor], replace: Any = None) -> list[Tensor]:
    graph = FunctionGraph(outputs=clone_replace(list(outputs), replace), clone=False)
    rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize"), clone=False)
    MergeOptimizer().rewrite(graph)
    _share_kernel_passes(graph)
    return graph.outputs


def _share_kernel_passes(graph: Any) -> None:
    """Take a kernel's value from its gradient pass, unless that pass waits for the value."""
    for node in graph.toposort():
        if not isinstance(node.op, KernelGradient):
            continue
        for other, _ in list(graph.clients[node.inputs[1]]):
            same = other.op == KernelValue(node.op.kernel) and other.inputs == node.inputs[1:]
            if same and other.outputs[0] not in set(ancestors(node.inputs[:1])):
                graph.replace(other.outputs[0], node.outputs[0])
