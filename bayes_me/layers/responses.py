"""The law of the responses, given their linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.data.outcome import Outcome
from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.count_moments import is_capped, new_share
from bayes_me.layers.linear import sum_by
from bayes_me.layers.predictor import mean_and_slope
from bayes_me.layers.thinning import ThinnedPoisson, draw_counts, later_rows, thinning_logp
from bayes_me.specification.families import LARGEST_MEAN, Family, Noise
from bayes_me.types import Array, Tensor

#: Keeps the log-mean of a simulated count where its ratio to the last one is finite.
_LEAST_LOG_MEAN = -100


@dataclass(frozen=True)
class Threshold:
    """Each response says whether predictor + e > 0, for an e that follows ``noise``.

    ``signs`` is (rows,): 1 for an event, -1 for none and 0 for no response.
    """

    signs: Array
    noise: Noise


class Response(ABC):
    """A predictor is (rows, draws), on all rows.

    Attributes
    ----------
    parameters
        What `draw` needs besides the predictor.
    normal_variance, threshold
        A response may declare that it is normal around the predictor with this (rows,) variance,
        or that it is a threshold and no more. Each allows a shortcut. By default there is none.
    is_linked
        Whether a response depends on the predictor of the subject's last one too.
    origin
        Where the predictor has no intercept, the one that the response adds to it.
    """

    parameters: Sequence[Tensor]
    normal_variance: Tensor | None = None
    threshold: Threshold | None = None
    is_linked = False
    origin: Tensor | None = None

    def __init__(self, outcome: Outcome, family: Family) -> None:
        self.outcome, self.family = outcome, family

    def logp(self, predictor: Tensor) -> Tensor:
        """(subjects, draws)"""
        return self.by_subject(self.row_logp(self.outcome.on_used_rows(predictor)))

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        """Its terms, from a predictor on the used rows. A linked response may be given another
        predictor for the part that each row plays in the next."""
        raise NotImplementedError

    @abstractmethod
    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """New responses, from one predictor on the used rows."""

    def mean(self, predictor: Tensor) -> Tensor:
        """With a further axis, which has a place for each category of an ordinal response."""
        return self.family.link.mean(predictor)[..., None]

    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        """As `mean`, averaged over a normal effect of this variance."""
        if variance is None:
            return self.mean(predictor)
        return self.family.link.population_mean(predictor, variance)[..., None]

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        """(subjects, draws) Values whose expected totals a fit reports among its details."""
        return {}

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """The mean of these rows given their subjects' earlier responses, from the mean without
        them. If events carry over, the chance that one of `last_counts` does comes second."""
        return [mean]

    def last_counts(self, rows: Array) -> Array:
        return np.zeros(len(rows), dtype=int)

    def observe(self, predictor: Tensor) -> None:
        """Add the responses to the current ``pm.Model``, from one (rows,) predictor."""
        pm.Potential("response", self.logp(predictor[:, None]).sum())

    def by_subject(self, values: Tensor) -> Tensor:
        """The sums of values on the used rows."""
        return sum_by(values, self.outcome.subject, self.outcome.panel.n_subjects)

    def excess_variance(self, predictor: Tensor) -> dict[str, Tensor]:
        """The mean over rows of ((y - mean)^2 - y) / (1 + mean).

        For a Poisson count that has the mean 0, and a variance below 2.
        """
        counts = self.outcome.values[:, None]
        mean = self.family.link.mean(self.outcome.on_used_rows(predictor))
        excess = (pt.sqr(counts - mean) - counts) / (1 + mean)
        return {"excess_variance": self.by_subject(excess / np.float64(len(counts)))}


class FamilyResponse(Response):
    """Independent responses from the table of families.

    ``extra`` is the family's further parameter. ``serial`` is any effect that each row has.
    """

    #: A normal response with no residual gets one of this share of its innovation variance, so that
    #: one formula serves both cases. Bias and rounding error are then far below any digit shown.
    _NO_RESIDUAL = 1e-8

    def __init__(
        self, outcome: Outcome, family: Family, extra: Tensor, serial: SerialEffects | None
    ) -> None:
        super().__init__(outcome, family)
        self.parameters, self._extra, self._serial = [extra], extra, serial
        if family.link.noise is not None and np.all(outcome.trials == 1):
            signs = outcome.on_all_rows(2 * outcome.values - 1)
            self.threshold = Threshold(signs, family.link.noise)
        if family.is_normal:
            least = 0 if serial is None else self._NO_RESIDUAL * pt.exp(serial.log_variance)
            self.normal_variance = np.zeros(len(outcome.used)) + extra + least
            self._extra = outcome.on_used_rows(self.normal_variance)[:, None]

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        values, trials = self.outcome.values[:, None], self.outcome.trials[:, None]
        return self.family.logp(values, predictor, self._extra, trials)

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        mean = mean_and_slope(self.family.link)(predictor)[0]
        return self.family.draw(rng, mean, parameters[0], self.outcome.trials)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        # An effect on every row already allows for any excess.
        is_checked = self.family.is_poisson and self._serial is None
        return self.excess_variance(predictor) if is_checked else {}

    def observe(self, predictor: Tensor) -> None:
        outcome, predictor = self.outcome, self.outcome.on_used_rows(predictor)
        name, arguments = self.family.in_pymc(predictor, self.parameters[0], outcome.trials)
        getattr(pm, name)("response", **arguments, observed=outcome.values)


class ThinnedResponse(Response):
    """``survival`` is that over ``unit`` of time. A row without a count is a longer gap."""

    def __init__(self, outcome: Outcome, family: Family, survival: Tensor, unit: float) -> None:
        super().__init__(outcome, family)
        self.parameters, self._survival, self._unit = [survival], survival, unit
        self._time = outcome.panel.time[outcome.used] / unit
        self._later = later_rows(outcome.subject)
        self._gaps = self._time[self._later] - self._time[self._later - 1]
        self._survivals, self.is_linked = survival**self._gaps, bool(len(self._later))

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        counts, subject = self.outcome.values.astype(np.int64), self.outcome.subject
        return thinning_logp(counts, predictor, self._survivals, subject, as_earlier=as_earlier)

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        log_mean = np.clip(predictor, _LEAST_LOG_MEAN, np.log(LARGEST_MEAN))
        return draw_counts(log_mean, parameters[0], rng, None, self.outcome.subject, self._gaps)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        log_mean, later = self.outcome.on_used_rows(predictor), self._later
        capped = is_capped(self._survivals[:, None], pt.exp(log_mean[later] - log_mean[later - 1]))
        share = capped / np.float64(max(len(later), 1))
        by_subject = sum_by(share, self.outcome.subject[later], self.outcome.panel.n_subjects)
        return {"capped_share": by_subject} | self.excess_variance(predictor)

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """Beyond a subject's last count, E y = mean + p (last count - last mean)."""
        last, is_beyond = self._last(rows)
        if not is_beyond.any():
            return [mean]
        gaps = np.where(is_beyond, self.outcome.panel.time[rows] - self.outcome.panel.time[last], 1)
        survival = is_beyond * self._survival ** (gaps / self._unit)
        kept = new_share(survival[:, None], mean / (before := pt.exp(predictor[last])))[1]
        return [mean + kept * (self.last_counts(rows)[:, None] - before), kept]

    def last_counts(self, rows: Array) -> Array:
        last, is_beyond = self._last(rows)
        return is_beyond * self.outcome.on_all_rows(self.outcome.values.astype(int))[last]

    def _last(self, rows: Array) -> tuple[Array, Array]:
        """The last row with a count of each row's subject, and whether the row comes after it."""
        panel, counted = self.outcome.panel, self.outcome.rows
        last = np.full(panel.n_subjects, -1)
        np.maximum.at(last, self.outcome.subject, counted)
        last = last[panel.subject[rows]]
        return last, (last >= 0) & (rows > last)

    def observe(self, predictor: Tensor) -> None:
        ThinnedPoisson(
            "response",
            log_mean=self.outcome.on_used_rows(predictor),
            rho=self._survival,
            subject=self.outcome.subject,
            time=self._time,
            observed=self.outcome.values,
        )
