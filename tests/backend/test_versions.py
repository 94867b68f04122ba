"""The package's operations on each PyTensor that its requirements allow."""

import inspect
import runpy

import pytest
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise

from bayes_me.backend import compat


def with_graph(self, fgraph, node, input_shapes):
    raise AssertionError("Only the signature is read.")


def without_graph(self, node, input_shapes):
    raise AssertionError("Only the signature is read.")


@pytest.mark.parametrize(
    ("has_pullback", "infer_shape"),
    [(False, with_graph), (True, with_graph), (True, without_graph)],
    ids=["2.38", "3.0", "3.4"],
)
def test_an_operation_has_the_methods_of_each_pytensor(monkeypatch, has_pullback, infer_shape):
    monkeypatch.setattr(Op, "pullback", None, raising=False)
    if not has_pullback:
        monkeypatch.delattr(Op, "pullback")
    monkeypatch.setattr(Op, "__init_subclass__", classmethod(lambda cls: None), raising=False)
    monkeypatch.setattr(Elemwise, "infer_shape", infer_shape)
    methods = vars(runpy.run_path(compat.__file__)["PortableOp"])
    assert ("pullback" if has_pullback else "L_op") in methods
    taken = [list(inspect.signature(x).parameters) for x in (methods["infer_shape"], infer_shape)]
    assert taken[0] == taken[1]
