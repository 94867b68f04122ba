"""What every kind of response answers.

A `ResponseKind` says what a model may be stated with, and reads the data into a `Response`. That
holds the observed values, declares the parameters, and gives a `ResponseLaw` at their values.
Each declaration has a default that leads to the general path, so a new kind need only say where
it differs.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from bayes_me.data.columns.clock import Spacing
from bayes_me.data.formulas.design import Columns, Design, residual_size
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.links import Link
from bayes_me.parameters import Block
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.on_demand import predictor
from bayes_me.parts.parameters.declarations import HALF_NORMAL, Declarations
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.law import ResponseLaw
from bayes_me.parts.responses.observed import Observed
from bayes_me.specification.formula import Terms
from bayes_me.specification.model import Specification
from bayes_me.specification.random_terms import RandomTerm
from bayes_me.types import Array, Tensor

#: What may be asked of a fit, and has no meaning for some kinds of response.
Answer = Literal[
    "intervals of responses", "covariance matrices", "population averages", "random effects"
]
#: The methods that need nothing of a response but its law.
GENERAL_METHODS = ("nuts", "mcem", "corrected", "calibration")
#: The refusals of the models that are no GLMM.
NOT_A_GLMM: Mapping[Answer, str] = {
    "covariance matrices": "Only a GLMM has the matrices T, D and Sigma.",
    "population averages": "population_averaged() is for a GLMM. This model's effects need no "
    "averaging.",
}


@dataclass(frozen=True)
class ResponseKind:
    """A kind of response, before it has read any data.

    Attributes
    ----------
    read
        A function from the specification, the panel and the response's column to the `Response`.
    check_formula
        Refuses any terms and random terms that this kind cannot take.
    in_glmm
        Whether it is a ``family=`` of `GLMM`. Only those take the history of a true covariate, and
        leave out the subject's intercept when there are no subjects.
    takes_trials, takes_misclassification, takes_residual
        Whether it may be stated with ``trials=``, with an error of its own, and with a serial
        covariance that has ``residual=True``.
    """

    read: Callable[[Specification, Panel, str], Response]
    check_formula: Callable[[Terms, Sequence[RandomTerm]], None] = lambda *_: None
    in_glmm: bool = True
    takes_trials: bool = False
    takes_misclassification: bool = False
    takes_residual: bool = False


@dataclass(frozen=True)
class EffectPriors:
    """What the default priors of random effects depend on, for a kind of response.

    Attributes
    ----------
    innovation
        The mean and SD of the prior of a log innovation variance, on the scale of `Response.unit`.
    garp_sd
        The SD of the prior of a GARP.
    """

    innovation: tuple[float, float] = (-1.0, 2.0)
    garp_sd: float = 1.0


#: A category says little, and cannot rule out an explosive process by itself.
FOR_CATEGORIES = EffectPriors(innovation=(0.0, 1.0), garp_sd=0.5)


@dataclass(frozen=True, kw_only=True)
class Response(Observed):
    """Observed responses, with all that a model needs to know of their kind.

    Attributes
    ----------
    methods
        The estimators that take this kind.
    refusals
        The answers that a fit cannot give for this kind, each with its message.
    allows_summation
        Whether its law has `CumulativeLogits`, and its model no normal effects. What is latent can
        then be summed out by a fused kernel, unless a covariate is continuous.
    """

    methods: ClassVar[tuple[str, ...]] = GENERAL_METHODS
    refusals: ClassVar[Mapping[Answer, str]] = {}
    allows_summation: ClassVar[bool] = False

    # What it declares

    @property
    def is_normal(self) -> bool:
        """Whether the log-likelihood is quadratic in the predictor, which allows closed forms."""
        return False

    @property
    def equals_predictor(self) -> bool:
        """Whether the response has no noise beyond the effects on its row."""
        return False

    @property
    def shows_overdispersion(self) -> bool:
        """Whether a random effect is determined even with one response a subject."""
        return False

    @property
    def survivals(self) -> dict[str, Spacing]:
        """Any parameter by which a response carries over to the next, with the gaps it refers
        to."""
        return {}

    @property
    def links_visits(self) -> bool:
        """Whether a response depends on the subject's last one, even given the predictors."""
        return bool(self.survivals)

    @property
    def effect_priors(self) -> EffectPriors:
        return EffectPriors()

    @property
    def marginal_family(self) -> str | None:
        """The family of `GLMM` that each response follows by itself, if a GLMM cannot take it."""
        return None

    def marginal(self) -> Response:
        """A version of these responses under their `marginal_family`, if they have one."""
        return self

    def allows(self, answer: Answer) -> bool:
        return answer not in self.refusals

    def require(self, answer: Answer) -> None:
        """Refuse an answer that has no meaning for this kind of response."""
        if not self.allows(answer):
            raise SpecificationError(self.refusals[answer])

    def is_special_case_of(self, other: Response) -> bool:
        """Whether the other's law is this one, with any further parameters at zero."""
        return type(self) is type(other)

    def with_unequal_odds(self, columns: Columns) -> tuple[Response, dict[str, list[str]]]:
        """The alternative to proportional odds in these (responses, terms) ``columns``, and by
        column the names of the parameters that are zero if the odds are proportional."""
        raise SpecificationError(
            "Proportional odds are an assumption of Ordinal and of a GLMM with "
            "family='cumulative'. This response has no cuts to compare."
        )

    def warnings_without_repeats(self) -> list[Warning]:
        """What to tell the user if no subject has two responses."""
        return []

    # The design

    def beside(self, design: Design, offset: Array, *, has_residual: bool) -> Self:
        """The response, settled for the model's design and its effects.

        ``has_residual`` is false if an effect on each row is meant to take the place of the
        response's own noise.
        """
        if self.is_discrete:
            return self
        return replace(
            self, unit=residual_size(design.values, self.link.of_mean(self.values) - offset)
        )

    @property
    def coefficient_columns(self) -> slice:
        """The columns of the formula's design that have a coefficient. A response that brings
        intercepts of its own leaves out the first."""
        return slice(None)

    def as_scalar_means(self, design: Design) -> tuple[Columns, Array]:
        """The response as a regression with one mean on each row: a design over `thresholds` and
        coefficients, and the position among the responses of each of its rows."""
        return design, np.arange(len(design.values))

    @abstractmethod
    def working_values(self) -> tuple[Array, Array]:
        """Each response as a value of the predictor, and the precision of that value.

        They start the change of variables, so rough ones cost time and never accuracy.
        """

    # The parameters and the law

    @property
    def thresholds(self) -> Block:
        """The response's own intercepts, which are reported before the coefficients."""
        return Block("threshold", (), bare=True)

    def coefficients(self, design: Design) -> Block:
        names = design.names[self.coefficient_columns]
        return Block("coefficient", names, self.link.coefficient_kind, bare=True)

    @property
    def extra_blocks(self) -> list[Block]:
        """The parameters besides the mean, which are reported after those of the effects."""
        return []

    def check_fixed(self, fixed: Mapping[str, float], *, has_row_effects: bool) -> None:
        """Refuse fixed values that are each within their range, but leave the response no law."""
        return

    @abstractmethod
    def declare_mean(
        self, design: Design, offset: Array, inflation: Tensor, declare: Declarations
    ) -> None:
        """Declare the coefficients and any thresholds, with their starting values.

        ``design`` and ``offset`` are on the used rows. The default prior is stated for the
        coefficients over the effects' ``inflation``.
        """

    def declare_extras(self, declare: Declarations) -> None:
        """Declare the parameters of the `extra_blocks`, with their starting values."""
        return

    @abstractmethod
    def law(self, values: Values, effects: effect_graphs.LatentEffects) -> ResponseLaw:
        """The law of the responses given their predictor, at these values of the parameters."""

    # How it is shown

    @property
    @abstractmethod
    def title(self) -> str:
        """What a fit's printout calls the family."""

    @property
    def categories(self) -> tuple[Any, ...]:
        """The labels of a row's means, if it has a probability for each category."""
        return ()

    @property
    def n_means(self) -> int:
        """How many numbers make up a row's mean."""
        return len(self.categories) or 1

    def index_of_means(self, axes: Sequence[Any], names: Sequence[Any], name: Any) -> pd.Index:
        """The index of a table of means: every combination of these named ``axes``, and then of any
        `categories`, which get the last ``name``."""
        if self.categories:
            axes, names = [*axes, self.categories], [*names, name]
        index = pd.MultiIndex.from_product(list(axes) or [["all"]], names=list(names) or None)
        return index if len(axes) > 1 else index.get_level_values(0)

    def as_recorded(self, values: Array) -> tuple[Array, str]:
        """Responses as numbers in the user's coding, and a key if that coding is not of numbers."""
        return values.astype(np.int64) if self.is_discrete else values, ""

    def as_cells(self, values: Array) -> Any:
        """Other responses as the user's own column would have them, with its labels."""
        if self.event is None and not self.categories:
            return values.astype(float)
        codes, example = np.unique(self.values, return_index=True)
        return self.panel.frame[self.name].array[self.rows[example[np.searchsorted(codes, values)]]]

    @property
    def event(self) -> Any:
        """The label of the category whose chance is modelled, if there are just two."""
        return None

    @property
    def mean_title(self) -> str:
        """The label of an axis that shows the mean."""
        return f"Mean {self.name}"

    @property
    def shown_name(self) -> str:
        """The name in an equation, which is of the truth if the response is misread."""
        return "true " * self.has_error + self.name

    @abstractmethod
    def equation(self, summands: Sequence[str]) -> Iterator[str]:
        """The printout's lines for the mean, from the ``summands`` of the predictor."""

    def extra_equations(self) -> Iterator[str]:
        """The printout's lines for the parameters besides the mean."""
        return iter(())

    @abstractmethod
    def coefficient_prior_lines(
        self, is_open: Callable[[str], bool], terms: Sequence[str], scaled: str
    ) -> Iterator[str]:
        """The default priors of the thresholds and coefficients that are open, for the printout.

        ``scaled`` says what the coefficients are divided by, for the effects' inflation.
        """

    def extra_prior_lines(self, is_open: Callable[[str], bool]) -> Iterator[str]:
        """The default priors of the open `extra_blocks` other than `survivals`, for the
        printout."""
        return iter(())

    def priors_in_units(
        self, design: Design, offset: Array, is_open: Callable[[str], bool], scaled: str
    ) -> Iterator[str]:
        """The default prior of each open parameter whose other lines need the data's scales, as a
        line of the printout in the user's units. The arguments are as in `declare_mean` and
        `coefficient_prior_lines`."""
        return iter(())

    @property
    def deviation_prior(self) -> str:
        """The end of a printed line that gives the default prior of an SD on the predictor."""
        return f"{' / residual SD' * (not self.is_discrete)} ~ {HALF_NORMAL}"


def half_event_values(
    link: Link, events: Array, trials: Array, n_values: Array | int
) -> tuple[Array, Array]:
    """The `Response.working_values` of counts, or of proportions that have ``n_values`` possible
    values. Half an event keeps a zero off the end of the link's scale."""
    mean = (events + 0.5) / (n_values if link.gives_proportions else 1)
    value = link.of_mean(mean)
    variance = mean * (1 - mean) if link.gives_proportions else mean
    return value, trials * predictor.mean_and_slope(link)(value)[1] ** 2 / variance
