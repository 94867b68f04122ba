"""The threads of a running fit."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS does not compete with parallel chains, or split small products."""
    return _thread_pools().limit(limits=1, user_api="blas")
