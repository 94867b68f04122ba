"""Responses that are independent given their predictor, each from a `Family` of distributions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.columns.frame import is_text
from bayes_me.data.formulas.design import Design, least_squares, residual_size
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.layers.links import Link
from bayes_me.parameters import Block, Kind
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.on_demand import predictor as predictors
from bayes_me.parts.parameters.declarations import NORMAL, Declarations
from bayes_me.parts.parameters.defaults import RegressionPrior, deviation_line
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import EffectPriors, Response, ResponseKind, half_event_values
from bayes_me.parts.responses.law import LawOnLink, ResponseLaw, ResponseRows, Threshold
from bayes_me.specification.model import Specification
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Extra:
    """A parameter of a family besides its mean. It must be positive.

    Attributes
    ----------
    declare
        ``declare(name, response, declarations)`` declares it under its default prior.
    prior
        ``prior(name, response)`` is that prior, as a line of the printout.
    """

    name: str
    declare: Callable[[str, Response, Declarations], object]
    prior: Callable[[str, Response], str]
    kind: Kind = "variance"

    @classmethod
    def squared_scale(cls, name: str) -> Extra:
        """The square of a scale, whose root has the units of the predictor."""
        return cls(
            name,
            lambda name, response, declare: declare.deviation(name, unit=response.unit, start=0.7),
            lambda name, response: f"sqrt({name}){response.deviation_prior}",
        )


@dataclass(frozen=True, kw_only=True)
class Family:
    """The distribution of one response, given its linear predictor.

    Each function takes the values of the ``extras`` last, in their order.

    Attributes
    ----------
    title
        What a fit's printout calls it. No two families share one.
    equation, extra_equation
        For the printout: what the predictor equals, and what the ``extras`` do.
    read
        From the user's column to checked values. It refuses any that the family cannot give.
    logp
        ``logp(y, predictor, trials)`` is the log-density, as a graph.
    draw
        ``draw(rng, mean, trials)`` is an array of new responses. The mean is that of one trial.
    in_pymc
        ``in_pymc(predictor, trials)`` is the name of PyMC's own distribution, and its arguments.
        The plain model has that, so that users can do with it all that PyMC can.
    variance
        ``variance(mean, trials)`` is the variance function of a generalised linear model, for the
        response per trial.
    is_discrete, is_normal, shows_overdispersion, effect_priors
        As in `Response`. A normal family's one extra is its variance.
    checks_excess_variance
        Whether a fit tests that the variance is no more than the mean.
    extends
        A family that this one becomes when its further extras are zero.
    """

    title: str
    link: Link
    equation: str
    read: Callable[[pd.Series], Array]
    is_discrete: bool
    logp: Callable[..., Tensor]
    draw: Callable[..., Array]
    in_pymc: Callable[..., tuple[str, dict[str, Tensor]]]
    variance: Callable[..., Array]
    extras: tuple[Extra, ...] = ()
    extra_equation: str = ""
    is_normal: bool = False
    shows_overdispersion: bool = False
    checks_excess_variance: bool = False
    effect_priors: EffectPriors = field(default_factory=EffectPriors)
    extends: Family | None = None

    def __post_init__(self) -> None:
        _BY_TITLE.setdefault(self.title, self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle or copy the family as its title. Its functions cannot be pickled, and two models
        must still have the very same family to be compared."""
        return _titled, (self.title,)

    @property
    def kind(self) -> ResponseKind:
        """The entry for the table of responses."""
        return ResponseKind(partial(FamilyResponse.read, self), takes_residual=self.is_normal)


_BY_TITLE: dict[str, Family] = {}


def _titled(title: str) -> Family:
    return _BY_TITLE[title]


@dataclass(frozen=True, kw_only=True)
class FamilyResponse(Response):
    """Responses from a `Family`. ``has_residual`` is false for a normal one without its
    variance."""

    family: Family
    has_residual: bool = True

    @classmethod
    def read(cls, family: Family, specification: Specification, panel: Panel, name: str) -> Self:
        used = observed_rows(panel, name)
        column = panel.frame[name][used]
        if is_text(column) and column.nunique() == 2:
            raise DataError(
                f"The response {name!r} must hold numbers, but has the two labels "
                f"{listing(column.unique())}. For a binary response, use a GLMM with "
                "family='bernoulli'."
            )
        values = family.read(column)
        require_variation(name, values)
        return cls.of(name, panel, used, values, family=family)

    @property
    def link(self) -> Link:
        return self.family.link

    @property
    def is_discrete(self) -> bool:
        return self.family.is_discrete

    @property
    def is_normal(self) -> bool:
        return self.family.is_normal

    @property
    def equals_predictor(self) -> bool:
        return not self.has_residual

    @property
    def shows_overdispersion(self) -> bool:
        return self.family.shows_overdispersion

    @property
    def effect_priors(self) -> EffectPriors:
        return self.family.effect_priors

    def is_special_case_of(self, other: Response) -> bool:
        if not isinstance(other, FamilyResponse):
            return False
        return self.family is other.family or self.family is other.family.extends

    def beside(self, design: Design, offset: Array, *, has_residual: bool) -> Self:
        settled = super().beside(design, offset, has_residual=has_residual)
        return replace(settled, has_residual=has_residual or not self.is_normal)

    def working_values(self) -> tuple[Array, Array]:
        if self.is_discrete:
            return half_event_values(self.link, self.values, self.trials, self.trials + 1)
        return self.link.of_mean(self.values), np.full(len(self.values), self.unit**-2)

    @property
    def extra_blocks(self) -> list[Block]:
        return [Block(extra.name, kind=extra.kind) for extra in self._extras]

    def check_fixed(self, fixed: Mapping[str, float], *, has_row_effects: bool) -> None:
        # At zero a family becomes the one that it extends, or a row's effect is all that varies.
        if self.family.extends or (self.is_normal and has_row_effects):
            return
        for name in (extra.name for extra in self._extras if fixed.get(extra.name) == 0):
            unless = " without serial effects" * self.is_normal
            raise SpecificationError(f"fixed[{name!r}] must be above 0{unless}.")

    def declare_mean(
        self, design: Design, offset: Array, inflation: Tensor, declare: Declarations
    ) -> None:
        prior = self._default_prior(design, offset)
        start = self._first_guess(design.values, offset, prior.level)
        # The data determine population-averaged effects however weakly they determine the variance.
        # A prior for those keeps off the variance, and straightens the sampler's ridge.
        declare.regression(prior, start=start, factor=inflation)

    def _default_prior(self, design: Design, offset: Array) -> RegressionPrior:
        level, unit = self._overall_level(offset), 1.0
        if self.link.is_identity:
            values = self._first_guess(design.values, offset, level)
            unit = residual_size(design.values, values, level + 0 * values)
        return RegressionPrior(self.coefficients(design), design.values, level, unit)

    def declare_extras(self, declare: Declarations) -> None:
        for extra in self._extras:
            extra.declare(extra.name, self, declare)

    def law(self, values: Values, effects: effect_graphs.LatentEffects) -> ResponseLaw:
        return FamilyLaw(self, values, effects)

    @property
    def title(self) -> str:
        return self.family.title

    @property
    def mean_symbol(self) -> str:
        """The left side of the printed equation."""
        return self.family.equation.format(y=self.shown_name)

    def equation(self, summands: Sequence[str]) -> Iterator[str]:
        yield f"{self.mean_symbol} = {' + '.join(summands)}"

    def extra_equations(self) -> Iterator[str]:
        if self._extras:
            yield self.family.extra_equation.format(y=self.shown_name)

    def coefficient_prior_lines(
        self, is_open: Callable[[str], bool], terms: Sequence[str], scaled: str
    ) -> Iterator[str]:
        if any(map(is_open, terms)):
            scaled = scaled or " / SD of the response" * self.link.is_identity
            yield f"orthonormal b{scaled} ~ {NORMAL}, around the overall mean"

    def extra_prior_lines(self, is_open: Callable[[str], bool]) -> Iterator[str]:
        return (extra.prior(extra.name, self) for extra in self._extras if is_open(extra.name))

    def priors_in_units(
        self, design: Design, offset: Array, is_open: Callable[[str], bool], scaled: str
    ) -> Iterator[str]:
        yield from self._default_prior(design, offset).lines(is_open, scaled)
        for extra in (x for x in self._extras if x.kind == "variance" and is_open(x.name)):
            yield deviation_line(extra.name, self.unit)

    @property
    def _extras(self) -> tuple[Extra, ...]:
        return self.family.extras if self.has_residual else ()

    def _overall_level(self, offset: Array) -> float:
        """The intercept that matches the overall mean, roughly."""
        level = self.link.of_mean(self.values.sum() / self.trials.sum())
        if self.link.mean_kind == "rate":
            return float(level - np.logaddexp.reduce(offset) + np.log(len(offset)))
        return float(level - offset.mean())

    def _first_guess(self, design: Array, offset: Array, level: float) -> Array:
        """A first guess of design . coefficients for each response.

        A proportion needs a few steps of Fisher scoring, from the overall ``level``.
        """
        if not self.link.gives_proportions:
            return self.working_values()[0] - offset
        guess, function = np.full(len(offset), level), predictors.mean_and_slope(self.link)
        for _ in range(4):
            # The clip keeps a separated fit from running off.
            share, slope = function(np.clip(guess + offset, *self.link.of_mean([0.01, 0.99])))
            gain = slope / (share * (1 - share))
            root = np.sqrt(self.trials * slope * gain + 1e-12)
            residual = (self.values - self.trials * function(guess + offset)[0]) * gain / root
            guess = design @ least_squares(design * root[:, None], root * guess + residual)
        return guess


def observed_rows(panel: Panel, name: str) -> Array:
    """The marks of the rows that have the response ``name``. There must be some."""
    used = panel.frame[name].notna().to_numpy()
    if not used.any():
        raise DataError(f"The response {name!r} is missing in every row that can be used.")
    return used


def require_variation(name: str, values: Array) -> None:
    if not len(values) or np.ptp(values) == 0:
        raise DataError(f"The response {name!r} is constant in the rows that are used.")


class FamilyLaw(LawOnLink):
    """The law of independent responses from a `Family`."""

    #: A normal response with no residual gets one of this share of its innovation variance, so that
    #: one formula serves both cases. Bias and rounding error are then far below any digit shown.
    _NO_RESIDUAL = 1e-8

    def __init__(
        self, observed: FamilyResponse, values: Values, effects: effect_graphs.LatentEffects
    ) -> None:
        super().__init__(observed)
        self._family, serial = observed.family, effects.serial
        self._names = [extra.name for extra in self._family.extras]
        none = pt.as_tensor(np.float64(0))
        self.parameters = [values[x] if observed.has_residual else none for x in self._names]
        self._extras = self.parameters
        # An effect on every row already allows for any excess.
        self._checks_excess = self._family.checks_excess_variance and serial is None
        if observed.link.noise is not None and np.all(observed.trials == 1):
            signs = observed.on_all_rows(2 * observed.values - 1)
            self.threshold = Threshold(signs, observed.link.noise)
        if observed.is_normal:
            least = 0 if serial is None else self._NO_RESIDUAL * pt.exp(serial.log_variance)
            self.normal_variance = np.zeros(len(observed.used)) + self.parameters[0] + least
            self._extras = [observed.on_used_rows(self.normal_variance)[:, None]]

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        values, trials = self.values[:, None], self.observed.trials[:, None]
        return self._family.logp(values, predictor, trials, *self._extras)

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        mean = predictors.mean_and_slope(self._family.link)(predictor)[0]
        return self._family.draw(rng, mean, self.observed.trials, *parameters)

    def draw_around(
        self, rng: np.random.Generator, mean: Array, trials: float, draws: Mapping[str, Array]
    ) -> Array:
        return self._family.draw(rng, mean, trials, *(draws.get(x, 0.0) for x in self._names))

    def recorded_moments(
        self, means: Array, centre: Mapping[str, float], estimate_of: Callable[[Tensor], Array]
    ) -> tuple[Array, Array]:
        extras = (centre.get(name, 0.0) for name in self._names)
        return means[:, 0], self._family.variance(means[:, 0], self.observed.trials, *extras)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        return self.excess_variance(predictor) if self._checks_excess else {}

    def excess_variance(self, predictor: Tensor) -> dict[str, Tensor]:
        """The mean over rows of ((y - mean)^2 - y) / (1 + mean), as one of the `statistics`.

        For a Poisson count that has the mean 0, and a variance below 2.
        """
        counts = self.observed.values[:, None]
        mean = self._family.link.mean(self.observed.on_used_rows(predictor))
        excess = (pt.sqr(counts - mean) - counts) / (1 + mean)
        return {"excess_variance": self.by_subject(excess / np.float64(len(counts)))}

    def observe(self, name: str, predictor: Tensor, rows: ResponseRows, is_latent: bool) -> Tensor:
        observed, trials = map(rows.order.shown, (self.observed_values, self.observed.trials))
        shown = rows.order.shown(predictor)
        distribution, arguments = self._family.in_pymc(shown, trials, *self.parameters)
        options = {"observed": observed, "shape": observed.shape, "dims": rows.dim}
        return rows.order.sorted(getattr(pm, distribution)(name, **arguments, **options))
