"""The parameters of the count model, their default priors, and the law of its response."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.count_moments import is_capped, new_share
from bayes_me.layers.linear import sum_by
from bayes_me.layers.thinning import ThinnedPoisson, draw_counts, later_rows, thinning_logp
from bayes_me.models.declarations import Declarations
from bayes_me.models.mixed.data import MixedData
from bayes_me.models.mixed.outcome import LARGEST_MEAN, Outcome
from bayes_me.models.mixed.stack import Response, Stack, poisson_statistics
from bayes_me.models.values import Values
from bayes_me.parameters import Block
from bayes_me.target import Watch

#: Keeps the survival over a typical gap off 0 and 1, where powers and odds of it have no slope.
_MARGIN = 1e-10


def count_stack(
    data: MixedData, outcome: Outcome, block: Block, has_rho: bool, declare: Declarations
) -> Stack:
    coefficients = declare.regression(
        block,
        data.design.values,
        level=outcome.level(data.offset),
        start=outcome.first_guess(data.design.values, data.offset),
    )
    sd = declare.deviation("var_subject", unit=1, start=0.5)
    unit = data.typical_gap
    survival = _survival(unit, declare) if has_rho else pt.as_tensor(np.float64(0))
    return Stack(data, coefficients, None, sd, None, ThinnedResponse(data, outcome, survival, unit))


def count_stack_at(values: Values, data: MixedData, outcome: Outcome, unit: float) -> Stack:
    """The same at a fit's parameters."""
    survival = pt.clip(values.get("rho") ** unit, _MARGIN * ("rho" in values), 1 - _MARGIN)
    response, sd = ThinnedResponse(data, outcome, survival, unit), pt.sqrt(values["var_subject"])
    return Stack(data, values.take(data.design.names), None, sd, None, response)


def _survival(unit: float, declare: Declarations) -> Tensor:
    """rho ** unit. Its default prior is uniform, so it does not depend on the unit of time."""
    if declare.is_stated("rho"):
        declare.values["rho"] = declare.stated("rho", [0.2 ** (1 / unit)])
        return declare.values["rho"] ** unit
    if declare.for_maximum:
        declare.start["survival_angle"] = np.array(0.4)
        share = pt.sqr(pt.sin(pm.Flat("survival_angle")))
    else:
        declare.start["survival"] = np.array(0.15)
        share = pm.Beta("survival", 1, 1)
    declare.watches.append(
        Watch(("rho",), share[None] / 0.2, "as when few subjects have two counts", np.inf)
    )
    # A root would blow what is left of a zero up to a visible value.
    declare.values["rho"] = pt.switch(share > 1e-6, share ** (1 / unit), 0)
    return _MARGIN + (1 - 2 * _MARGIN) * share


@dataclass
class ThinnedResponse(Response):
    """``survival`` is that over ``unit`` of time. A row without a count is a longer gap."""

    data: MixedData
    outcome: Outcome
    survival: Tensor
    unit: float

    def __post_init__(self) -> None:
        value, precision = self.outcome.on_link_scale()
        self.sites = self.data.on_all_rows(value), self.data.on_all_rows(precision)
        self.parameter = self.survival
        self._subject = self.data.panel.subject[self.data.used]
        self._time = self.data.panel.time[self.data.used] / self.unit
        self._later = later_rows(self._subject)
        self._gaps = self._time[self._later] - self._time[self._later - 1]
        self._survivals = self.survival**self._gaps

    def logp(self, predictor: Tensor) -> Tensor:
        counts, log_mean = self.outcome.values.astype(np.int64), self.data.on_used_rows(predictor)
        rows = thinning_logp(counts, log_mean, self._survivals, self._subject)
        return sum_by(rows, self._subject, self.data.panel.n_subjects)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        log_mean, later = self.data.on_used_rows(predictor), self._later
        capped = is_capped(self._survivals[:, None], pt.exp(log_mean[later] - log_mean[later - 1]))
        share = capped / np.float64(max(len(later), 1))
        found = {"capped_share": sum_by(share, self._subject[later], self.data.panel.n_subjects)}
        return found | poisson_statistics(self.data, self.outcome.values, predictor)

    def draw(self, predictor: Array, parameter: Array, rng: np.random.Generator) -> Array:
        log_mean = np.clip(predictor, -100, np.log(LARGEST_MEAN))
        return draw_counts(log_mean, parameter, rng, None, self._subject, self._gaps)

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """Beyond a subject's last count, E y = mean + p (last count - last mean)."""
        last, is_beyond = self._last(rows)
        if not is_beyond.any():
            return [mean]
        gaps = np.where(is_beyond, self.data.panel.time[rows] - self.data.panel.time[last], 1)
        survival = is_beyond * self.survival ** (gaps / self.unit)
        kept = new_share(survival[:, None], mean / (before := pt.exp(predictor[last])))[1]
        return [mean + kept * (self.last_counts(rows)[:, None] - before), kept]

    def last_counts(self, rows: Array) -> Array:
        last, is_beyond = self._last(rows)
        return is_beyond * self.data.on_all_rows(self.outcome.values.astype(int))[last]

    def _last(self, rows: Array) -> tuple[Array, Array]:
        """The last row with a count of each row's subject, and whether the row comes after it."""
        panel, counted = self.data.panel, np.flatnonzero(self.data.used)
        last = np.full(panel.n_subjects, -1)
        np.maximum.at(last, self._subject, counted)
        last = last[panel.subject[rows]]
        return last, (last >= 0) & (rows > last)

    def observe(self, predictor: Tensor) -> None:
        ThinnedPoisson(
            "response",
            log_mean=self.data.on_used_rows(predictor),
            rho=self.survival,
            subject=self._subject,
            time=self._time,
            observed=self.outcome.values,
        )
