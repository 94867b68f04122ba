"""How the two supported generations of the stack differ. `lowering` has single operations.

Python 3.11 gets PyMC 5, PyTensor 2 and ArviZ 0. Later versions get PyMC 6, PyTensor 3 and ArviZ 1.
"""

import importlib
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.exceptions import ShapeError

from bayes_me.threads import filtered
from bayes_me.types import Array, Tensor

_IMPORT_TRIES = 5


class PortableOp(Op):
    """An Op that states its gradient and shapes once for both generations of PyTensor."""

    def gradients(self, inputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError

    def shapes(self, node: Any, input_shapes: list[Any]) -> list[Any]:
        raise ShapeError  # PyTensor then reads them off the outputs

    def _pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.gradients(list(inputs), list(cotangents))

    if hasattr(Op, "pullback"):
        pullback = _pullback
    else:
        L_op = _pullback

    # PyTensor 3.0 has pullback, but like version 2 it passes the graph first. Later versions warn
    # if the method has a parameter for that.
    if "fgraph" in inspect.signature(Elemwise.infer_shape).parameters:

        def infer_shape(self, fgraph: Any, node: Any, input_shapes: list[Any]) -> list[Any]:
            return self.shapes(node, input_shapes)

    else:

        def infer_shape(self, node: Any, input_shapes: list[Any]) -> list[Any]:  # type: ignore[misc]
            return self.shapes(node, input_shapes)


def import_arviz() -> Any:
    """ArviZ, without the notice about its next version that the old one gives on import.

    The first import of a day notes the date in a file, by way of a draft that has the same name in
    every process. Of two that do so at once, one fails, and finds the note when it tries again.
    """
    with filtered("ignore", FutureWarning, r"\s*ArviZ"):
        for _ in range(_IMPORT_TRIES - 1):
            with suppress(FileNotFoundError, PermissionError):
                return importlib.import_module("arviz")
        return importlib.import_module("arviz")


def as_inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """An ``InferenceData`` or a ``DataTree``, whichever the installed ArviZ reads."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def compare_unrounded(results: Mapping[str, Any]) -> Any:
    arviz = import_arviz()
    return arviz.compare(
        results, **({} if arviz.__version__.startswith("0.") else {"round_to": "none"})
    )


def pairs_by_position() -> bool:
    """Whether ArviZ weighs replicates by the log-likelihood's bare array, without its labels."""
    return bool(import_arviz().__version__.startswith("0."))


def smoothed_log_weights(result: Any, loglik: xr.DataArray, posterior: xr.Dataset) -> Array:
    """The normalised log-weights behind a ``result`` of ``arviz.loo``, with shape (units, draws).

    The old ArviZ does not keep them, so they are smoothed again with the efficiency that it took.
    """
    arviz, n_draws = import_arviz(), loglik.sizes["chain"] * loglik.sizes["draw"]
    if not arviz.__version__.startswith("0."):
        return np.reshape(result.log_weights.transpose(..., "chain", "draw").data, (-1, n_draws))
    efficiency = 1.0
    if posterior.sizes["chain"] > 1:
        sizes = arviz.ess(posterior, method="mean").data_vars.values()
        efficiency = np.hstack([np.ravel(x) for x in sizes]).mean() / n_draws
    ratios = -loglik.transpose(..., "chain", "draw").to_numpy().reshape(-1, n_draws)
    return np.asarray(arviz.psislw(ratios, efficiency)[0])


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    if isinstance(data, xr.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()}
    return dict(data.items())


def set_group(data: Any, name: str, group: xr.Dataset) -> None:
    if isinstance(data, xr.DataTree):
        data[name] = xr.DataTree(group)
    else:
        data.extend(as_inference_data({name: group}), join="right")


def exact_for_normals(longest_step: float) -> dict[str, Any]:
    """nutpie's arguments for steps that follow a normal law exactly, if it has those."""
    is_recent = _nutpie_takes("adaptation")
    return {"exact_normal_trajectory": True, "max_step_size": longest_step} if is_recent else {}


def _nutpie_takes(argument: str) -> bool:
    import nutpie

    return argument in inspect.signature(nutpie.sample).parameters


def adaptation_from_draws() -> dict[str, Any]:
    """nutpie's arguments for a mass matrix from the draws alone, without their gradients."""
    if _nutpie_takes("adaptation"):
        return {"adaptation": "draw_diag"}
    return {"use_grad_based_mass_matrix": False}
