"""The result of NUTS."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_me.results.derived import Derived, draws_table
from bayes_me.results.fit import Fit

if TYPE_CHECKING:
    from bayes_me.bayes.nuts import Posterior


class PosteriorFit(Fit):
    """Draws from a posterior.

    Attributes
    ----------
    idata
        The draws and the sampler's statistics, for any ArviZ function.
    """

    def __init__(self, model: Any, posterior: "Posterior", warnings: Sequence[Warning]) -> None:
        raised = [*warnings, *posterior.warnings]
        super().__init__(model, "nuts", posterior.blocks, raised, posterior.details)
        self.idata = posterior.idata
        self._draws = np.column_stack([posterior.draws[name].ravel() for name in self._index])
        self._diagnostics = posterior.diagnostics

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._draws - self._draws[0], columns=self._index).cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return draws_table(self._draws, self._index, level).join(self._diagnostics)

    def _derive(self, derived: Derived, level: float) -> pd.DataFrame:
        count = min(len(self._draws), derived.most_draws or len(self._draws))
        draws = self._draws[np.arange(count) * len(self._draws) // count]
        return draws_table(np.array([*map(derived.function, draws)]), derived.index, level)
