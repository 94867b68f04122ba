"""The law of the responses, given their linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.layers.links import Noise
from bayes_me.parts.misclassification.rates import Misclassification
from bayes_me.parts.on_demand import linear, variables
from bayes_me.parts.responses.observed import Observed
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Threshold:
    """Declares that each response says whether predictor + e > 0, for an e that follows ``noise``.

    ``signs`` has the shape (rows,): 1 for an event, -1 for none and 0 for no response.
    """

    signs: Array
    noise: Noise


@dataclass(frozen=True)
class CumulativeLogits:
    """Declares that the categories follow cumulative logits, for which there is a fused kernel.

    ``of`` takes predictors to the logits of P(Y >= k), along a further axis. ``errors`` says how
    the categories are read.
    """

    of: Callable[[Tensor], Tensor]
    errors: Misclassification


@dataclass(frozen=True)
class ResponseRows:
    """The rows that have a response, with their order and their dimension in a PyMC model."""

    order: variables.DataOrder
    dim: str

    def observe(
        self,
        name: str,
        title: str,
        values: Array,
        logp: Callable[[Tensor], Tensor],
        draw: variables.NumpyDraws,
    ) -> Tensor:
        """Add the responses to the current model. ``values`` and the result are on the sorted
        rows, and the rest is as in `random_variable`."""
        observed = self.order.shown(values)
        options = {"logp": logp, "draw": draw, "observed": observed, "dims": (self.dim,)}
        return self.order.sorted(variables.random_variable(name, title, **options))


class ResponseLaw(ABC):
    """The graphs of the ``observed`` responses, as functions of a (rows, draws) predictor.

    Attributes
    ----------
    title
        What a graph of the PyMC model calls the distribution, unless it is one of PyMC's own.
    values
        The responses that `row_logp` is of. They are the observed ones, or a graph.
    parameters
        What `draw` needs besides the predictor.
    normal_variance, threshold, cumulative_logits
        A law may declare that it is normal around the predictor with this (rows,) variance, that it
        is a threshold and no more, or that it has cumulative logits. Each allows a shortcut. By
        default there is none.
    is_linked
        Whether a response depends on the predictor of the subject's last one too.
    origin
        Where the predictor has no intercept, the one that the response adds to it.
    """

    title = "Response"
    parameters: Sequence[Tensor] = ()
    normal_variance: Tensor | None = None
    threshold: Threshold | None = None
    cumulative_logits: CumulativeLogits | None = None
    is_linked = False
    origin: Tensor | None = None

    def __init__(self, observed: Observed) -> None:
        self.observed = observed
        self.values: Tensor = observed.values

    @property
    def observed_values(self) -> Array:
        """The responses as a PyMC model has them, in whole numbers if they are discrete."""
        return self.observed.values.astype(np.int64 if self.observed.is_discrete else float)

    def with_values(self, values: Tensor) -> Self:
        """The law of other responses on the same rows."""
        other = copy(self)
        other.values = values
        return other

    def with_records(self, records: Tensor) -> Self:
        """The law of other (rows, 2) records, for a response that is read as categories."""
        raise NotImplementedError

    def draw_records(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """New readings beside their truths, with shape (responses, 2), for a response that is read
        as categories. The arguments are those of `draw`."""
        raise NotImplementedError

    def logp(self, predictor: Tensor) -> Tensor:
        """Each subject's log-likelihood, with shape (subjects, draws)."""
        return self.by_subject(self.row_logp(self.observed.on_used_rows(predictor)))

    @abstractmethod
    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        """Each response's log-likelihood, from a predictor on the used rows.

        A linked response may be given another predictor, ``as_earlier``, for the part that each row
        plays in the next.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """New responses, from one predictor on the used rows."""

    @abstractmethod
    def draw_around(
        self, rng: np.random.Generator, mean: Array, trials: float, draws: Mapping[str, Array]
    ) -> Array:
        """One new true response for each draw of a row's ``mean`` and of the named parameters."""

    @abstractmethod
    def recorded_moments(
        self, means: Array, centre: Mapping[str, float], estimate_of: Callable[[Tensor], Array]
    ) -> tuple[Array, Array]:
        """The mean of what was recorded on each used row, and the variance function there.

        ``means`` are the truth's, with shape (responses, means). ``centre`` has the estimates by
        name, and ``estimate_of`` gives that of any graph of the parameters.
        """

    @abstractmethod
    def mean(self, predictor: Tensor) -> Tensor:
        """The mean at a predictor, with a further axis for `Response.n_means`."""

    @abstractmethod
    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        """The `mean`, averaged over a normal effect of this variance."""

    def true_chances(self, predictor: Tensor) -> list[Tensor]:
        """The chances of the true categories given the record, with shape (categories, used rows,
        draws), in a list. It is empty unless the response is read as categories."""
        return []

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        """Values by name, with shape (subjects, draws), whose expected totals a fit checks.

        Each name must be a field of the finding `CountFigures`.
        """
        return {}

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """The mean of these rows given their subjects' earlier responses, from the mean without
        them. If events carry over, the chance that one of `last_counts` does comes second."""
        return [mean]

    def step(self, mean: Tensor, earlier: Tensor, gaps: Array) -> tuple[Tensor, Tensor]:
        """The share of a mean that is new, and the chance that an event carries over to it, from a
        response with the ``earlier`` mean. The means are (rows, draws), and ``gaps`` apart."""
        return pt.ones_like(mean), pt.zeros_like(mean)

    def last_counts(self, rows: Array) -> Array:
        """The number of events that could carry over to each of these rows."""
        return np.zeros(len(rows), dtype=int)

    def observe(self, name: str, predictor: Tensor, rows: ResponseRows, is_latent: bool) -> Tensor:
        """Add the responses to the current ``pm.Model``, from one predictor on the used rows, and
        return them on those rows. ``is_latent`` asks for any true categories as variables.

        The log-density has a value for each response, given its subject's earlier ones.
        """
        order = rows.order

        def logp(value: Tensor) -> Tensor:
            return order.shown(
                self.with_values(order.sorted(value)).row_logp(predictor[:, None])[:, 0]
            )

        simulation = variables.NumpyDraws(
            lambda *arguments: order.shown(self.draw(*arguments)), [predictor, *self.parameters]
        )
        return rows.observe(name, self.title, self.observed_values, logp, simulation)

    def by_subject(self, values: Tensor) -> Tensor:
        """Each subject's sum of values on the used rows."""
        return linear.sum_by(values, self.observed.subject, self.observed.panel.n_subjects)


class LawOnLink(ResponseLaw):
    """A law whose mean is the inverse link of the predictor, and nothing else."""

    def mean(self, predictor: Tensor) -> Tensor:
        return self.observed.link.mean(predictor)[..., None]

    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        if variance is None:
            return self.mean(predictor)
        return self.observed.link.population_mean(predictor, variance)[..., None]
