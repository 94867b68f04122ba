"""The settings under which graphs are built and run."""

import importlib
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS does not compete with parallel chains, or split small products."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_double_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Build graphs in float64 whatever ``floatX`` is. The information needs all its digits.

    PyTensor's note of where each variable was made is left out, as it slows the building.
    """

    @wraps(function)
    def precise(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        import pytensor

        with pytensor.config.change_flags(floatX="float64", traceback__limit=0):
            return function(*positional, **named)

    return precise


class _Tensors:
    """``pytensor.tensor``, imported on first use. Stating a model should not wait for it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("pytensor.tensor"), name)


pt: Any = _Tensors()
