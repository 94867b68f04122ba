"""The law of several responses that share one linear predictor."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np

from bayes_me.exceptions import SpecificationError
from bayes_me.parts.on_demand import linear
from bayes_me.parts.responses.law import ResponseLaw, ResponseRows
from bayes_me.types import Array, Tensor


class JointLaw(ResponseLaw):
    """Responses that are independent given the predictor, so that their log-likelihoods add.

    The first is the formula's: means, predictions and residuals are its own. Each of the others is
    observed on some of its rows, and may add terms of its own to the predictor. The joint law
    declares no shortcut, since one response's closed form would leave out the others.
    """

    def __init__(self, first: ResponseLaw, *others: ResponseLaw) -> None:
        super().__init__(first.observed)
        for other in others:
            if (other.observed.used & ~first.observed.used).any():
                raise SpecificationError(
                    f"{other.observed.name!r} is observed on rows where {first.observed.name!r} is "
                    "not, and which therefore have no predictor."
                )
        self._first, self._others = first, others
        self.parameters, self.origin = first.parameters, first.origin
        self.is_linked = any(law.is_linked for law in (first, *others))

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        total, used = self._first.row_logp(predictor, as_earlier), self.observed.used
        for law in self._others:
            places = np.flatnonzero(law.observed.used[used])
            own = law.row_logp(*(x if x is None else x[places] for x in (predictor, as_earlier)))
            total += linear.sum_by(own, places, int(used.sum()))
        return total

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        return self._first.draw(rng, predictor, *parameters)

    def draw_around(
        self, rng: np.random.Generator, mean: Array, trials: float, draws: Mapping[str, Array]
    ) -> Array:
        return self._first.draw_around(rng, mean, trials, draws)

    def mean(self, predictor: Tensor) -> Tensor:
        return self._first.mean(predictor)

    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        return self._first.population_mean(predictor, variance)

    def true_chances(self, predictor: Tensor) -> list[Tensor]:
        return self._first.true_chances(predictor)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        return self._first.statistics(predictor)

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        return self._first.carried(mean, predictor, rows)

    def step(self, mean: Tensor, earlier: Tensor, gaps: Array) -> tuple[Tensor, Tensor]:
        return self._first.step(mean, earlier, gaps)

    def last_counts(self, rows: Array) -> Array:
        return self._first.last_counts(rows)

    def recorded_moments(
        self, means: Array, centre: Mapping[str, float], estimate_of: Callable[[Tensor], Array]
    ) -> tuple[Array, Array]:
        return self._first.recorded_moments(means, centre, estimate_of)

    def with_values(self, values: Tensor) -> Self:
        return type(self)(self._first.with_values(values), *self._others)

    def observe(self, name: str, predictor: Tensor, rows: ResponseRows, is_latent: bool) -> Tensor:
        found = self._first.observe(name, predictor, rows, is_latent)
        for number, law in enumerate(self._others, start=2):
            places = np.flatnonzero(law.observed.used[self.observed.used])
            order, own = rows.order.of(places), f"{name}_{number}"
            law.observe(
                own, predictor[places], ResponseRows(order, order.dim(f"{own}_row")), is_latent
            )
        return found
