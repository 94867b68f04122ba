"""What a paper's ``study.py`` lists.

A name may end in a reading, as in ``"Naive 1: given u"``. The part before the colon names the
published figure that it stands beside.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

#: Chains that are long enough for an interval, though not always for the checks of a single fit.
SHORT_CHAINS = {"chains": 2, "draws": 400, "tune": 200, "cores": 1}


@dataclass(frozen=True)
class Scenario:
    """A simulation, with its number of replicates in the ``full`` and in the ``quick`` mode."""

    table: str
    name: str
    design: Callable[..., Any]
    analyses: Mapping[str, Callable[[Any, int], Any]]
    full: int
    quick: int
    include: str = "converged"


@dataclass(frozen=True)
class Application:
    """Fits of one data set.

    ``run(path)`` returns a table with ``estimate`` and ``se`` for each analysis. ``data`` names
    the file, which the user supplies. Unless that is ``optional``, it is skipped without one.
    """

    table: str
    name: str
    run: Callable[[Path | None], Mapping[str, pd.DataFrame]]
    data: str | None = None
    optional: bool = False


@dataclass(frozen=True)
class Fitted:
    """An analysis: the simulation's own model, changed by ``model``, and fitted by ``method``."""

    method: str
    model: Callable[[Any], Any] = lambda simulation: simulation.model()
    options: Mapping[str, Any] | None = None

    def __call__(self, simulation: Any, seed: int) -> Any:
        options = self.options or {}
        return self.model(simulation).fit(self.method, seed=seed, progress=False, **options)
