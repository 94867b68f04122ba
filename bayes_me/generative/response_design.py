"""The designs of differential errors, as functions of the response that is drawn before them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from bayes_me.backend.compat import PortableOp
from bayes_me.data.formulas.design import Design
from bayes_me.exceptions import SpecificationError
from bayes_me.model.build import Graph
from bayes_me.model.prepared import Prepared
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array, Tensor


def design_at(data: Prepared, design: Design, values: Array) -> Array:
    """A design that reads the response, if the rows that have one had these ``values`` of it."""
    response, found = data.response, design.values.copy()
    if np.array_equal(values, response.values):
        return found
    if not data.formulas.response.is_column:
        raise SpecificationError(
            f"A reading depends on the column that the response {response.name!r} is computed "
            "from, so it cannot follow other responses than the observed ones. Compute the "
            "response in the data, or draw the responses alone, with var_names=['response']."
        )
    frame = data.panel.frame[response.used]
    found[response.used] = design.for_new(
        frame.assign(**{response.name: response.as_cells(values)})
    )
    return found


class _FromResponse(PortableOp):
    """A design that Python builds from the responses. Those are observed, so it needs no slope."""

    def __init__(self, function: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
        self._function, self._shape = function, shape

    def make_node(self, values: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(values)], [pt.tensor(dtype="float64", shape=self._shape)])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self._function(inputs[0])


def given_response(graph: Graph, values: Values | None, response: Tensor) -> Graph:
    """The graph with each differential error following ``response``, which is on the sorted rows
    that have one. The continuous errors do so only with the parameters' ``values``."""
    data = graph.data

    def follow(design: Design) -> Tensor:
        return _FromResponse(lambda x: design_at(data, design, x), design.values.shape)(response)

    errors = tuple(
        replace(each, design=follow(each.readings.rate_design))
        if each.readings.is_differential
        else each
        for each in graph.categories.errors
    )
    graph = replace(graph, categories=replace(graph.categories, errors=errors))
    if values is None or (law := graph.truth.law) is None:
        return graph
    moves = [m.shift_by_response(values, follow) for m in data.covariates.continuous]
    law = replace(law, shift=law.shift + pt.stack(moves, axis=1))
    return replace(graph, truth=replace(graph.truth, law=law))
