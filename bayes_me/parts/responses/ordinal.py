"""Ordered categories under proportional odds, which may be misread.

::

    logit P(Y >= k) = (threshold_k + predictor) / attenuation

The attenuation is that of a bridge intercept, and is one without it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.formulas.design import Columns, Design, Scaling
from bayes_me.data.panel.arrangement import by_row
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.densities import logistic_logp
from bayes_me.layers.links import LOGIT, Link
from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.on_demand import ordinal, ordinal_likelihood, variables
from bayes_me.parts.parameters.declarations import NORMAL, Declarations
from bayes_me.parts.parameters.defaults import normal_line
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import (
    FOR_CATEGORIES,
    NOT_A_GLMM,
    Answer,
    EffectPriors,
    Response,
    ResponseKind,
    half_event_values,
)
from bayes_me.parts.responses.law import CumulativeLogits, ResponseLaw
from bayes_me.parts.responses.misread import MisreadLaw, read_categories
from bayes_me.specification.formula import Terms
from bayes_me.specification.model import Specification
from bayes_me.specification.random_terms import RandomTerm
from bayes_me.types import Array, Tensor

#: The form under which `Values` keeps the cumulative logits at the mean of the covariates.
BASELINE_LOGITS = "baseline logits"
_NO_INTERVAL: Mapping[Answer, str] = {
    "intervals of responses": "The probabilities of the categories are already the law of a new "
    "response. Leave interval= out."
}


@dataclass(frozen=True, kw_only=True)
class OrdinalResponse(Response):
    """Ordered categories, with a threshold for each but the lowest in place of an intercept."""

    readings: Readings = by_row()

    refusals = _NO_INTERVAL

    @classmethod
    def read(cls, specification: Specification, panel: Panel, name: str) -> Self:
        return cls.of(name, panel, **read_categories(panel, name, specification.errors.get(name)))

    @property
    def link(self) -> Link:
        return LOGIT

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def effect_priors(self) -> EffectPriors:
        return FOR_CATEGORIES

    @property
    def coefficient_columns(self) -> slice:
        return slice(1, None)

    def as_scalar_means(self, design: Design) -> tuple[Columns, Array]:
        """Each response stands for its indicators of Y >= k, one after another."""
        n_cuts, n_rows = len(self.thresholds.names), len(design.values)
        rows = np.arange(n_rows).repeat(n_cuts)
        values = np.hstack([np.tile(np.eye(n_cuts), (n_rows, 1)), design.values[rows, 1:]])
        return Columns(values, (*self.thresholds.names, *design.names[1:])), rows

    def with_unequal_odds(self, columns: Columns) -> tuple[Response, dict[str, list[str]]]:
        if len(self.categories) < 3:
            raise SpecificationError(
                f"{self.name!r} has two categories, and so one cut. Its odds are proportional "
                "whatever the data."
            )
        standard = self.on_all_rows(Scaling.of(columns.values).apply(columns.values))
        own = {x.name: getattr(self, x.name) for x in fields(OrdinalResponse)}
        response = _UnequalOdds(**own, columns=Columns(standard, columns.names))
        names = np.reshape(
            response.extra_blocks[0].names, (len(columns.names), len(self.categories) - 2)
        )
        return response, dict(zip(columns.names, names.tolist(), strict=True))

    def working_values(self) -> tuple[Array, Array]:
        return half_event_values(self.link, self.values, self.trials, len(self.categories))

    @property
    def thresholds(self) -> Block:
        labels = tuple(f"{self.name}>={level}" for level in self.categories[1:])
        return Block("threshold", labels, bare=True)

    def check_fixed(self, fixed: Mapping[str, float], *, has_row_effects: bool) -> None:
        if np.any(np.diff([fixed[name] for name in self.thresholds.names if name in fixed]) >= 0):
            raise SpecificationError("Fixed thresholds must decrease, as P(Y >= k) does.")

    def declare_mean(
        self, design: Design, offset: Array, inflation: Tensor, declare: Declarations
    ) -> None:
        block, scaling = self.coefficients(design), Scaling.of(design.values[:, 1:])
        logits, slopes = self.starting_values(design, offset, declare.fixed)
        coefficients = declare.coefficients(block, scaling.scale, slopes, inflation)
        shift = pt.dot(scaling.centre, coefficients) + offset.mean()
        first_thresholds = logits - (scaling.centre @ slopes + offset.mean())
        baseline = self._baseline_logits(declare, shift, inflation, logits, first_thresholds)
        thresholds = baseline - shift
        for k, name in enumerate(self.thresholds.names):
            if name in declare.fixed:  # exactly, without the rounding of the shift
                thresholds = thresholds[k].set(declare.fixed[name])
        declare.values.put(self.thresholds.names, thresholds)
        # They are not sorted: where stated priors leave them out of order, the likelihood is zero.
        declare.values.forms |= {"thresholds": thresholds, BASELINE_LOGITS: baseline}
        if any(map(declare.is_stated, self.thresholds.names)):
            declare.decreasing.append(self.thresholds)

    def starting_values(
        self, design: Design, offset: Array, fixed: Mapping[str, float]
    ) -> tuple[Array, Array]:
        """Decreasing logits at the mean of the covariates, and coefficients in the user's units."""
        names, terms = self.thresholds.names, design.names[1:]
        scaling = Scaling.of(design.values[:, 1:])
        counts = np.bincount(self.readings.best[self.used], minlength=len(names) + 1)
        observed = logit(1 - np.cumsum(counts)[:-1] / counts.sum())
        slopes = np.array([fixed.get(term, 0.0) for term in terms])
        held = [k for k, name in enumerate(names) if name in fixed][::-1]
        if not held:
            return observed, slopes
        values = np.array([fixed[names[k]] for k in held]) + offset.mean()
        # A threshold refers to covariates of zero. If that is far from the data, as with a calendar
        # year, the coefficients must bridge the distance.
        leverage = scaling.centre / scaling.scale * np.array([term not in fixed for term in terms])
        distance = np.mean(observed[held] - values) - scaling.centre @ slopes
        slopes = slopes + leverage * distance / (1 + leverage @ leverage) / scaling.scale
        shifts = values + scaling.centre @ slopes - observed[held]
        return observed + np.interp(observed, observed[held], shifts), slopes

    def _baseline_logits(
        self,
        declare: Declarations,
        shift: Tensor,
        inflation: Tensor,
        first_logits: Array,
        first_thresholds: Array,
    ) -> Tensor:
        """Declare the cumulative logits at the mean of the covariates, where they are ``shift``
        above the thresholds. The last two arguments are starting values."""
        names = self.thresholds.names
        if not any(map(declare.is_stated, names)):
            # A prior on the probabilities keeps the thresholds in order, in prior draws too.
            dim = variables.declare_dim("category", [str(level) for level in self.categories])
            shares = pm.Dirichlet("baseline_probability", np.ones(len(names) + 1), dims=dim)
            declare.start[shares.name] = -np.diff(np.r_[1, expit(first_logits), 0])
            above = np.triu(np.ones((len(names), len(names) + 1)), 1)
            logits = inflation * (pt.log(pt.dot(above, shares)) - pt.log(pt.dot(1 - above, shares)))
            inverse = partial(_baseline_shares, shift, inflation, len(names))
            declare.note(names, logits - shift, [shares], inverse=inverse, title="Thresholds")
            return logits
        logits = []
        for k, name in enumerate(names):
            if declare.is_stated(name):
                stated = declare.stated(name, [first_thresholds[k]], self.thresholds)
                logits.append(stated + shift)
            else:
                logits.append(pm.Normal(f"baseline_logit_{k}", 0, COEFFICIENT_SD))
                declare.start[f"baseline_logit_{k}"] = first_logits[k]
                declare.note(
                    [name], logits[k] - shift, [logits[k]], inverse=lambda x: ([x[0] + shift], 0.0)
                )
        return pt.stack(logits)

    def law(self, values: Values, effects: effect_graphs.LatentEffects) -> ResponseLaw:
        return _OrdinalLaw(self, values, effects)

    @property
    def title(self) -> str:
        return "ordinal (cumulative logit link)"

    @property
    def categories(self) -> tuple[Any, ...]:
        return self.readings.levels

    def as_recorded(self, values: Array) -> tuple[Array, str]:
        codes, labels = values.astype(np.int64), self.categories
        if all(isinstance(label, Real) for label in labels):
            return np.array(labels)[codes], ""
        return codes, ", ".join(f"{code}: {label}" for code, label in enumerate(labels))

    @property
    def event(self) -> Any:
        return self.categories[1] if len(self.categories) == 2 else None

    @property
    def mean_title(self) -> str:
        return "Probability"

    def equation(self, summands: Sequence[str]) -> Iterator[str]:
        yield f"logit P({self.shown_name} >= k) = {' + '.join(['threshold[k]', *summands])}"
        yield f"categories of {self.name}: {' < '.join(map(str, self.categories))}"

    def coefficient_prior_lines(
        self, is_open: Callable[[str], bool], terms: Sequence[str], scaled: str
    ) -> Iterator[str]:
        if all(map(is_open, self.thresholds.names)):
            of_logits = f", from the logits{scaled}," * bool(scaled)
            yield f"category probabilities at the mean covariates{of_logits} ~ Dirichlet(1)"
        elif any(map(is_open, self.thresholds.names)):
            yield f"other thresholds, at the mean covariates ~ {NORMAL}"
        if any(map(is_open, terms)):
            yield f"b x SD of its column{scaled} ~ {NORMAL}"

    def priors_in_units(
        self, design: Design, offset: Array, is_open: Callable[[str], bool], scaled: str
    ) -> Iterator[str]:
        sds = COEFFICIENT_SD / Scaling.of(design.values[:, 1:]).scale
        for name, sd in zip(design.names[1:], sds, strict=True):
            if is_open(name):
                yield normal_line(name + scaled, 0, sd)


def _baseline_shares(
    shift: Tensor, inflation: Tensor, n_cuts: int, thresholds: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The categories' probabilities at the mean covariates, and the log-determinant of their slope
    in the thresholds."""
    logits = (thresholds + shift) / inflation
    log_slope = logistic_logp(logits).sum() - n_cuts * pt.log(pt.cast(inflation, "float64"))
    return [ordinal.category_probabilities(logits)], log_slope


@dataclass(frozen=True, kw_only=True)
class MarginalOrdinalResponse(OrdinalResponse):
    """The response of `Ordinal`, whose coefficients describe the population and not a subject."""

    methods = ("nuts", "gee2")
    allows_summation = True
    refusals: ClassVar[Mapping[Answer, str]] = {
        **_NO_INTERVAL,
        **NOT_A_GLMM,
        "random effects": "Ordinal is a marginal model, and reports no random effects. For a known "
        "subject's own probabilities, use predict().",
    }


@dataclass(frozen=True, kw_only=True)
class _UnequalOdds(OrdinalResponse):
    """Ordered categories whose thresholds move apart or together with some ``columns`` z::

        threshold_k - threshold_{k+1} = (its value at the mean z) x exp(z . gap_k)

    The mean of the thresholds stays where it is. Near gap = 0 that gives z another slope at each
    cut, as Brant's test does. Unlike such slopes, it can never put the thresholds out of order.
    """

    columns: Columns = by_row(0)

    @property
    def extra_blocks(self) -> list[Block]:
        inner = self.categories[1:-1]
        return [Block("gap", tuple(f"{x}|{level}" for x in self.columns.names for level in inner))]

    def declare_extras(self, declare: Declarations) -> None:
        (block,) = self.extra_blocks
        declare.coefficients(block, np.ones(len(block.names)), np.zeros(len(block.names)))

    def law(self, values: Values, effects: effect_graphs.LatentEffects) -> ResponseLaw:
        return _UnequalOddsLaw(self, values, effects)


def _require_intercept(terms: Terms, random: Sequence[RandomTerm]) -> None:
    if not terms.has_intercept:
        raise SpecificationError(
            "The thresholds are an ordinal model's intercepts. Remove the '0 +' or '- 1'."
        )


def _require_marginal(terms: Terms, random: Sequence[RandomTerm]) -> None:
    _require_intercept(terms, random)
    if random:
        raise SpecificationError(
            f"Ordinal is a marginal model, and takes no random term such as {random[0]}. subject= "
            "allows for a subject's visits being alike, and under GEE2 cluster= allows for larger "
            "groups. For random effects, use a GLMM with family='cumulative'."
        )


CUMULATIVE = ResponseKind(OrdinalResponse.read, _require_intercept, takes_misclassification=True)
MARGINAL_ORDINAL = ResponseKind(
    MarginalOrdinalResponse.read, _require_marginal, in_glmm=False, takes_misclassification=True
)


class _OrdinalLaw(MisreadLaw):
    title = "MisclassifiedOrdinal"

    def __init__(
        self, observed: OrdinalResponse, values: Values, effects: effect_graphs.LatentEffects
    ) -> None:
        super().__init__(observed, values)
        attenuation = 1.0 if effects.attenuation is None else effects.attenuation
        # Draws of a normal approximation may be out of order.
        reported = values.take(observed.thresholds.names)
        self._thresholds = values.form("thresholds", lambda: -pt.sort(-reported))
        self._attenuation = attenuation
        self.parameters = [*self.parameters, self._thresholds, pt.as_tensor(attenuation)]
        self.origin = self._thresholds.mean()
        self.cumulative_logits = CumulativeLogits(self._logits, self.errors)

    def _logits(self, predictor: Tensor) -> Tensor:
        return ordinal.cumulative_logits(self._thresholds, predictor) / self._attenuation

    def mean(self, predictor: Tensor) -> Tensor:
        return ordinal.category_probabilities(self._logits(predictor))

    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        """The categories' probabilities, averaged over any bridge intercept and a normal effect."""
        logits = ordinal.cumulative_logits(self._thresholds, predictor)
        if variance is None:
            return ordinal.category_probabilities(logits)
        at_least = self.observed.link.population_mean(logits, variance[..., None])
        end = pt.ones_like(at_least[..., :1])
        return pt.concatenate([end, at_least], -1) - pt.concatenate([at_least, 0 * end], -1)

    def probabilities(self, predictor: Tensor) -> Tensor:
        return pt.moveaxis(self.mean(predictor), -1, 0)

    def draw_around(
        self, rng: np.random.Generator, mean: Array, trials: float, draws: Mapping[str, Array]
    ) -> Array:
        raise SpecificationError(_NO_INTERVAL["intervals of responses"])

    def draw_truth(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        thresholds, attenuation = parameters
        return ordinal_likelihood.draw_ordinal(rng, (thresholds + predictor[:, None]) / attenuation)


class _UnequalOddsLaw(_OrdinalLaw):
    """The likelihood of `_UnequalOdds`. It serves a test, and predicts nothing."""

    def __init__(
        self, observed: _UnequalOdds, values: Values, effects: effect_graphs.LatentEffects
    ) -> None:
        super().__init__(observed, values, effects)
        self.cumulative_logits = None  # the fused kernel has one set of thresholds
        columns, n_gaps = observed.columns.values[observed.used], len(observed.categories) - 2
        slopes = values.take(observed.extra_blocks[0].names).reshape((columns.shape[1], n_gaps))
        gaps = (self._thresholds[:-1] - self._thresholds[1:]) * pt.exp(pt.dot(columns, slopes))
        # A threshold lies below the first by the gaps before it.
        before = np.triu(np.ones((n_gaps, n_gaps + 1)), 1)
        self._by_row = self.origin - pt.dot(gaps, before - before.mean(axis=1, keepdims=True))

    def probabilities(self, predictor: Tensor) -> Tensor:
        logits = ordinal.cumulative_logits(self._by_row[:, None], predictor) / self._attenuation
        return pt.moveaxis(ordinal.category_probabilities(logits), -1, 0)


def ordinal_of(response: Response) -> OrdinalResponse:
    """The response of a model that GEE2 takes, whose equations are written for this part."""
    assert isinstance(response, OrdinalResponse)
    return response
