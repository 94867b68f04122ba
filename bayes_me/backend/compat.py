"""Every difference between the two supported generations of the stack.

Python 3.11 gets PyMC 5, PyTensor 2 and ArviZ 0. Later versions get PyMC 6, PyTensor 3 and ArviZ 1.
"""

import inspect
import warnings
from typing import Any

from pytensor.graph.op import Op

from bayes_me._types import Array, Tensor


class PortableOp(Op):
    """An Op that states its gradient and shapes once for both generations of PyTensor."""

    def gradients(self, inputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError

    def shapes(self, node: Any, input_shapes: list[Any]) -> list[Any]:
        raise NotImplementedError

    def _pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.gradients(list(inputs), list(cotangents))

    if hasattr(Op, "pullback"):
        pullback = _pullback

        def infer_shape(self, node: Any, input_shapes: list[Any]) -> list[Any]:
            return self.shapes(node, input_shapes)

    else:
        L_op = _pullback

        def infer_shape(self, fgraph: Any, node: Any, input_shapes: list[Any]) -> list[Any]:  # type: ignore[misc]
            return self.shapes(node, input_shapes)


def import_arviz() -> Any:
    """ArviZ, without the notice about its next version that the old one gives on import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        import arviz
    return arviz


def inference_data(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An ``InferenceData`` or a ``DataTree``, whichever the installed ArviZ reads."""
    arviz = import_arviz()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Mm]ore chains")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)


def adaptation_from_draws() -> dict[str, Any]:
    """nutpie's arguments for a mass matrix from the draws alone, without their gradients."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "draw_diag"}
    return {"use_grad_based_mass_matrix": False}
