"""What surrounds a running fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS does not compete with parallel chains, or split small products."""
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def progress_counter(label: str, show: bool) -> Iterator[Callable[[], object]]:
    """Count steps on a line that vanishes at the end. Yields the function that adds one."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), label, MofNCompleteColumn(), TimeElapsedColumn()
    hidden = not (show and console.is_terminal)
    with Progress(*columns, console=console, transient=True, disable=hidden) as progress:
        yield partial(progress.advance, progress.add_task(label, total=None))
