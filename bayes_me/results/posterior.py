"""The result of NUTS."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.backend.runtime import in_double_precision
from bayes_me.exceptions import require_count
from bayes_me.parameters import names_of
from bayes_me.results.derived import draws_table
from bayes_me.results.fit import Fit
from bayes_me.results.parameters import Drawn
from bayes_me.results.postfit import Request

if TYPE_CHECKING:
    from bayes_me.bayes.posterior import Posterior

#: Pareto smoothing needs a tail to fit.
_FEWEST_DRAWS = 100


class PosteriorFit(Fit):
    """Draws from a posterior."""

    _parameters: Drawn

    def __init__(self, model: Any, posterior: "Posterior", warnings: Sequence[Warning]) -> None:
        raised, self._posterior = [*warnings, *posterior.warnings], posterior
        names = names_of([*posterior.blocks, *posterior.nuisance])
        drawn = Drawn(names, np.stack([posterior.draws[name] for name in names], axis=-1))
        super().__init__(model, "nuts", posterior.blocks, raised, posterior.details, drawn)
        self._draws = drawn.draws.reshape(-1, len(names))[:, : len(self._index)]

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._draws - self._draws[0], columns=self._index).cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return draws_table(self._draws, self._index, level).join(self._posterior.diagnostics)

    @in_double_precision
    def loo(self, draws: int = Request.draws) -> Any:
        from bayes_me.results.loo import leave_one_subject_out

        require_count("The number of draws", min(draws, len(self._draws)), _FEWEST_DRAWS)
        is_usual = draws == Request.draws
        logliks = self._logliks if is_usual else self._after.logliks(self._parameters.sample(draws))
        return leave_one_subject_out(logliks[0], self.model._observed)

    @property
    def influence(self) -> pd.DataFrame:
        # To first order it is the posterior covariance with the subject's log-likelihood.
        draws = self._parameters.sample(Request.draws)[:, : len(self._index)]
        loglik, draws = (x - x.mean(axis=0) for x in (np.add(*self._logliks), draws - draws[0]))
        values = loglik.T @ draws / (len(draws) - 1)
        return pd.DataFrame(values, self.model._data.panel.subject_labels, self._index)

    @cached_property
    @in_double_precision
    def _logliks(self) -> tuple[Array, Array]:
        return self._after.logliks(self._parameters.sample(Request.draws))

    def _groups(self) -> dict[str, Any]:
        from bayes_me.results.inference_data import labelled, parameter_groups

        posterior = self._posterior
        blocks = [*posterior.blocks, *posterior.nuisance]
        varying, constant = parameter_groups(blocks, self._parameters.draws, method=self.method)
        statistics = {name: ((), values) for name, values in posterior.statistics.items()}
        return {
            "posterior": varying.assign(labelled(posterior.latent, posterior.coords)),
            "sample_stats": labelled(statistics, {}),
            "constant_data": constant,
        }
