"""What a model works out for a fit, once it is given the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.exceptions import (
    IdentificationWarning,
    SpecificationWarning,
    emit,
    listing,
    require_choice,
    require_count,
)
from bayes_me.panel.panel import Panel
from bayes_me.results.derived import Derived, draws_table, tails
from bayes_me.results.parameters import Approximated, Parameters


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit.predict``."""

    subjects: str = "known"
    covariates: str = "readings"
    interval: str = "mean"
    level: float = 0.95
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("value of subjects", self.subjects, ["known", "new"])
        require_choice("value of covariates", self.covariates, ["readings", "true"])
        require_choice("interval", self.interval, ["mean", "response"])
        tails(self.level)
        require_count("draws", self.draws, 2)
        require_count("seed", self.seed, 0)


@dataclass(frozen=True)
class Observed:
    """The responses. If they have ``levels``, they are positions among those.

    Attributes
    ----------
    rows
        The panel's rows that have one.
    other_records
        Any other numbers that the likelihood of the responses includes.
    """

    name: str
    panel: Panel
    rows: Array
    values: Array
    is_discrete: bool
    levels: Sequence[Any] | None = None
    other_records: Any = ()

    @property
    def fingerprint(self) -> str:
        """Equal for two models if their likelihoods are of the same responses."""
        subject = np.unique(self.panel.subject[self.rows], return_inverse=True)[1]
        numbers = np.concatenate([subject, self.values, self.other_records]).astype(float)
        return sha256(numbers.tobytes()).hexdigest()


class PostFit(ABC):
    """A model with the ``parameters`` of a fit. A *point* has a value for each of `complete`."""

    def __init__(self, model: Any, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters

    @cached_property
    def complete(self) -> Parameters:
        """Every parameter of the likelihood. Estimating equations leave some out."""
        if not isinstance(self.parameters, Approximated):
            return self.parameters
        remaining = self._remaining()
        return self.parameters if remaining is None else self.parameters.joined(remaining)

    @abstractmethod
    def _remaining(self) -> Approximated | None:
        """Estimates of what is left out, if anything."""

    @abstractmethod
    def predict(self, data: Any, request: Request) -> pd.DataFrame: ...

    @abstractmethod
    def true_values(self, request: Request) -> pd.DataFrame: ...

    @abstractmethod
    def marginal_effects(self) -> Derived:
        """As a function of ``parameters``."""

    @abstractmethod
    def logliks(self, points: Array) -> tuple[Array, Array]:
        """(points, subjects) Of the responses given the readings, and of the readings."""

    @abstractmethod
    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        """(points, responses) New responses for subjects who have the fitted ones' readings."""

    def misclassification(self) -> dict[str, pd.DataFrame]:
        return {}

    def warn_if_undetermined(self, consequence: str) -> None:
        if self._undetermined:
            emit(
                IdentificationWarning(
                    f"The fit has no standard error for {listing(self._undetermined)}, so "
                    f"{consequence}. Hold the value with fixed=, or fit by NUTS."
                )
            )

    def table(self, estimate: Array, draws: Array, level: float) -> Array:
        """(quantities, 4) The estimate, and the spread and interval of (draws, quantities)."""
        spread = draws_table(draws, pd.RangeIndex(len(estimate)), level).to_numpy()[:, 1:]
        return np.column_stack([estimate, spread + (np.nan if self._undetermined else 0)])

    @property
    def _undetermined(self) -> list[str]:
        """A correlation is undetermined when a variance vanishes, and then it has no effect."""
        names = np.array(self.complete.names)[self.complete.undetermined].tolist()
        return [name for name in names if not name.partition("[")[0].endswith("_corr")]


def warn_of_own_responses(uncertain: Sequence[str], has_row_effect: bool = False) -> None:
    """For fitted rows, whose latent values have been informed by the response to be predicted."""
    latent = [f"the true value of {listing(uncertain)}"] * bool(uncertain)
    latent += ["the row's random effect"] * has_row_effect
    if latent:
        emit(
            SpecificationWarning(
                f"The prediction for a fitted row uses its own response, to infer "
                f"{' and '.join(latent)}. So it is closer to that response than a forecast would "
                "be. To judge accuracy, predict held-out rows, or pass subjects='new'."
            )
        )
