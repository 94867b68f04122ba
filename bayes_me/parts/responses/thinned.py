"""Counts of which some events survive from one visit to the next: the response of `PoissonAR`.

::

    y_j = Binomial(y_{j-1}, rho^gap) + Poisson(mean_j - rho^gap x mean_{j-1})

So each count by itself is Poisson with the mean of its own predictor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.columns.clock import Spacing, survival_unit
from bayes_me.data.formulas.design import Design
from bayes_me.exceptions import SpecificationWarning
from bayes_me.parameters import Block
from bayes_me.parts.on_demand import count_moments, linear, thinning
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.survival import declare_survival
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import NOT_A_GLMM, Response, ResponseKind
from bayes_me.parts.responses.families import LARGEST_MEAN, POISSON
from bayes_me.parts.responses.independent import FamilyLaw, FamilyResponse
from bayes_me.parts.responses.law import ResponseLaw, ResponseRows
from bayes_me.types import Array, Tensor

#: Keeps the log-mean of a simulated count where its ratio to the last one is finite.
_LEAST_LOG_MEAN = -100


@dataclass(frozen=True, kw_only=True)
class ThinnedResponse(FamilyResponse):
    """Poisson counts that are linked by binomial thinning, if any subject has two."""

    methods = ("nuts", "gql", "mcem", "calibration")
    refusals = NOT_A_GLMM

    @property
    def survivals(self) -> dict[str, Spacing]:
        return {"rho": self.spacing} if self.has_repeats else {}

    @property
    def marginal_family(self) -> str:
        return "poisson"

    def marginal(self) -> Response:
        return FamilyResponse(**{x.name: getattr(self, x.name) for x in fields(self)})

    def is_special_case_of(self, other: Response) -> bool:
        return isinstance(other, ThinnedResponse)

    def warnings_without_repeats(self) -> list[Warning]:
        message = "No subject has two counts, so the model is fitted without 'rho'."
        return [SpecificationWarning(message)]

    def beside(self, design: Design, offset: Array, *, has_residual: bool) -> Self:
        return replace(self, spacing=survival_unit(self.subject, self.panel.time[self.used], "rho"))

    @property
    def extra_blocks(self) -> list[Block]:
        return [Block(name, kind="probability") for name in self.survivals]

    def declare_extras(self, declare: Declarations) -> None:
        if self.has_repeats:
            cause = "few subjects have two counts"
            declare_survival(declare, "rho", self.spacing, start=0.15, cause=cause)

    def law(self, values: Values, effects: effect_graphs.LatentEffects) -> ResponseLaw:
        return _ThinnedLaw(self, values, effects)

    @property
    def title(self) -> str:
        return "poisson, with binomial thinning between visits (log link)"

    @property
    def mean_symbol(self) -> str:
        return "log mean"

    def extra_equations(self) -> Iterator[str]:
        y = self.name
        if self.has_repeats:
            yield f"{y} = Binomial(last {y}, rho^gap) + Poisson(mean - rho^gap x last mean)"
        else:
            yield f"{y} ~ Poisson(mean)"


THINNED = ResponseKind(partial(ThinnedResponse.read, POISSON), in_glmm=False)


class _ThinnedLaw(FamilyLaw):
    """Time runs in units of the shortest gap here. A row without a count is a longer gap."""

    title = "ThinnedPoisson"

    def __init__(
        self, observed: ThinnedResponse, values: Values, effects: effect_graphs.LatentEffects
    ) -> None:
        super().__init__(observed, values, effects)
        self._survival = pt.as_tensor(np.float64(0))
        if observed.has_repeats:
            self._survival = values.survival("rho", observed.spacing)
        self.parameters, self._unit = [self._survival], observed.spacing.shortest
        self._time = observed.panel.time[observed.used] / self._unit
        self._later = thinning.later_rows(observed.subject)
        self._gaps = self._time[self._later] - self._time[self._later - 1]
        self._survivals, self.is_linked = self._survival**self._gaps, bool(len(self._later))

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        counts, subject = self.values.astype("int64"), self.observed.subject
        return thinning.thinning_logp(
            counts, predictor, self._survivals, subject, as_earlier=as_earlier
        )

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        log_mean = np.clip(predictor, _LEAST_LOG_MEAN, np.log(LARGEST_MEAN))
        return thinning.draw_counts(
            log_mean, parameters[0], rng, None, self.observed.subject, self._gaps
        )

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        log_mean, later = self.observed.on_used_rows(predictor), self._later
        growth = pt.exp(log_mean[later] - log_mean[later - 1])
        capped = count_moments.is_capped(self._survivals[:, None], growth)
        share = capped / np.float64(max(len(later), 1))
        by_subject = linear.sum_by(
            share, self.observed.subject[later], self.observed.panel.n_subjects
        )
        return {"capped_share": by_subject} | self.excess_variance(predictor)

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """Beyond a subject's last count, E y = mean + p (last count - last mean)."""
        (last, is_beyond), time = self._last(rows), self.observed.panel.time
        if not is_beyond.any():
            return [mean]
        gaps = np.where(is_beyond, time[rows] - time[last], 1)
        survival, before = (
            is_beyond * self._survival ** (gaps / self._unit),
            pt.exp(predictor[last]),
        )
        kept = count_moments.new_share(survival[:, None], mean / before)[1]
        return [mean + kept * (self.last_counts(rows)[:, None] - before), kept]

    def step(self, mean: Tensor, earlier: Tensor, gaps: Array) -> tuple[Tensor, Tensor]:
        survival = self._survival ** (gaps / self._unit)
        return count_moments.new_share(survival[:, None], mean / earlier)

    def last_counts(self, rows: Array) -> Array:
        last, is_beyond = self._last(rows)
        return is_beyond * self.observed.on_all_rows(self.observed.values.astype(int))[last]

    def _last(self, rows: Array) -> tuple[Array, Array]:
        """The last row with a count of each row's subject, and whether the row comes after it."""
        panel, counted = self.observed.panel, self.observed.rows
        last = np.full(panel.n_subjects, -1)
        np.maximum.at(last, self.observed.subject, counted)
        last = last[panel.subject[rows]]
        return last, (last >= 0) & (rows > last)

    def observe(self, name: str, predictor: Tensor, rows: ResponseRows, is_latent: bool) -> Tensor:
        """Add the counts under their own law, of which PyMC's Poisson is only the margin."""
        return ResponseLaw.observe(self, name, predictor, rows, is_latent)
