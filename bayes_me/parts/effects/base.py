"""What every kind of random effect answers.

An `Effect` declares its parameters, adds itself to the graphs, and describes itself. A formula's
random terms are `Grouping`s. What ``covariance=`` or ``association=`` states is a `CovariancePart`,
and one that gives each row an effect of its own is a `SerialPart`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from bayes_me.data.columns.clock import Spacing
from bayes_me.data.formulas.design import Columns
from bayes_me.data.panel.arrangement import Arrangement
from bayes_me.data.panel.rows import Panel
from bayes_me.parameters import Block
from bayes_me.parts.on_demand import cholesky
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.defaults import deviation_line
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import Response
from bayes_me.specification.covariances import Covariance, RandomIntercept
from bayes_me.specification.formula import Terms
from bayes_me.specification.model import Specification
from bayes_me.types import Array

#: First guesses of an SD, as a share of the unit: the subject's first effect, and any other.
FIRST_START, OTHER_START = 0.7, 0.35
#: Why the variance of a row's own effect may be weakly determined.
TRADES_OFF = "as when an effect on each row trades off against the noise of a binary response"


class Effect:
    """A random effect. The defaults are those of one that adds nothing."""

    @property
    def blocks(self) -> list[Block]:
        """The parameters that ``priors=`` and ``fixed=`` may name."""
        return []

    @property
    def reported_blocks(self) -> list[Block]:
        """The parameters that a likelihood reports."""
        return self.blocks

    def declare(self, response: Response, declare: Declarations) -> None:
        """Declare the parameters that the response's own priors may depend on."""

    def declare_after_response(self, declare: Declarations) -> None:
        """Declare the parameters that depend on the response's."""

    def added_to(
        self, others: effect_graphs.LatentEffects, values: Values
    ) -> effect_graphs.LatentEffects:
        """A subject's effects as graphs, with this one among them."""
        return others

    def equations(self) -> Iterator[str]:
        """The printout's lines for the effect."""
        return iter(())

    def prior_lines(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        """The printout's lines for the default priors of the parameters that are open, other than
        the `plain_variances` and any survivals, which have one form in every part."""
        return iter(())

    def priors_in_units(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        """The default prior of each open parameter whose `prior_lines` need the data's scales, as
        a line of the printout in the user's units."""
        open_variances = filter(is_open, self.plain_variances)
        return (deviation_line(name, response.unit) for name in open_variances)

    @property
    def plain_variances(self) -> list[str]:
        """The variances whose roots have a half-normal prior each, in the predictor's unit."""
        return []


@dataclass(frozen=True)
class CovarianceNeeds:
    """What a stated covariance reads, which is known before any data are.

    Attributes
    ----------
    of_rows, of_pairs
        Its formulas over rows, and over pairs of rows.
    sequence
        If it goes from each row to the next, the columns that such a step reads. A row that cannot
        be used must then keep its place.
    visit_columns
        The columns that it numbers the visits by, unless the user's data have their own.
    links_rows
        Whether it has no meaning without subjects.
    """

    of_rows: tuple[Terms, ...] = ()
    of_pairs: tuple[Terms, ...] = ()
    sequence: tuple[str, ...] | None = None
    visit_columns: tuple[str, ...] = ()
    links_rows: bool = False


class Reduced(NamedTuple):
    """What is left of a covariance if no subject has two responses.

    ``dropped`` names the parameters that go, for a warning.
    """

    kept: Covariance
    dropped: tuple[str, ...] = ()


class CovariancePart(Effect):
    """How a subject's responses depend on each other, beyond the formula's random terms.

    This class itself stands for `RandomIntercept` and for None, which add nothing to those terms.
    The class methods take the user's ``stated`` value.
    """

    @classmethod
    def needs(cls, stated: Any) -> CovarianceNeeds:
        return CovarianceNeeds()

    @classmethod
    def without_repeats(cls, stated: Any, response: Response, has_terms: bool) -> Reduced:
        """What the data determine of it with one response a subject, where a random effect shows
        only as overdispersion. ``has_terms`` says whether the subject has random terms."""
        return Reduced(RandomIntercept() if response.shows_overdispersion and has_terms else None)

    @classmethod
    def read(
        cls,
        stated: Any,
        response: Response,
        supplied: Collection[str],
        specification: Specification,
    ) -> CovariancePart:
        """The part on the response's panel. ``supplied`` are the visit columns that it must
        make."""
        return cls()

    @property
    def serial(self) -> SerialPart | None:
        """The part itself, if it gives each row an effect."""
        return None

    @property
    def has_effect(self) -> bool:
        """Whether it adds any latent value to a subject's predictor."""
        return False

    @property
    def leaves_residual(self) -> bool:
        """Whether a normal response keeps a residual of its own beside it."""
        return True

    @property
    def survivals(self) -> dict[str, Spacing]:
        """Any correlation over one unit of time, by name, with the gaps that it refers to."""
        return {}

    @property
    def unreported_by_equations(self) -> list[Block]:
        """The parameters that the likelihood needs, and that estimating equations do not give."""
        return []

    @property
    def meanings_of_zero(self) -> dict[str, str]:
        """What it means if a parameter's posterior piles up at zero, and what to do, by name.

        This covers each reported parameter, other than a variance, that cannot be negative.
        """
        return {}

    @property
    def heading(self) -> str | None:
        """The heading of its parameters in a fit's printout, if they are no random effects'."""
        return None

    def arranged(self, rows: Arrangement) -> CovariancePart:
        """The part on rows in another arrangement."""
        return self

    def check_stated(self, priors: Collection[str]) -> None:
        """Refuse priors that it cannot take."""

    def posterior_warnings(self, fixed: Collection[str]) -> list[Warning]:
        """What of the stated covariance a likelihood cannot follow. It may refuse instead."""
        return []

    def reads_time(self, time: str | None) -> tuple[bool, bool]:
        """Whether the order of the visits matters to it, and whether their spacing does."""
        return False, False

    def visit_warnings(self, panel: Panel, time: str | None) -> Iterator[Warning]:
        """Warnings that the visits may not be spaced or matched as its formulas assume."""
        return iter(())

    def departs_from_row_order(self, panel: Panel) -> bool:
        """Whether it numbers some visits otherwise than by counting a subject's rows, or should."""
        return False


class Aligned(NamedTuple):
    """One regression of each of two covariances, on the same rows, as designs with names."""

    argument: str
    own: Columns
    other: Columns


class SerialPart(CovariancePart, ABC):
    """A normal effect for each row, which may depend on the subject's earlier ones."""

    @property
    def serial(self) -> SerialPart:
        return self

    @property
    def has_effect(self) -> bool:
        return True

    @property
    def links_rows(self) -> bool:
        """Whether a row's effect depends on earlier ones."""
        return True

    @property
    def counts_visits(self) -> bool:
        """Whether a row's law depends on how many came before it."""
        return True

    @property
    def has_schedule(self) -> bool:
        """Whether it places a row among the study's planned visits by itself."""
        return False

    @property
    def shares_first_variance(self) -> bool:
        """Whether a first effect, which is regressed on nothing, gets the innovation variance of
        the later ones."""
        return False

    @property
    def columns(self) -> list[str]:
        """The user's columns that it reads."""
        return []

    @abstractmethod
    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> SerialPart:
        """The part for other visits."""

    @abstractmethod
    def take(self, rows: Array) -> SerialPart:
        """The part for some of its rows, which are those of whole subjects."""

    @abstractmethod
    def typical(self) -> tuple[SerialPart, int]:
        """The part for one typical subject, and that subject's number of visits."""

    @abstractmethod
    def graph(self, subject: Array, values: Values) -> cholesky.SerialEffects:
        """The law of the effects on its rows, which belong to these subjects."""

    def aligned_with(self, other: SerialPart) -> tuple[list[Aligned], bool] | None:
        """What must be compared to tell whether ``other`` contains this part.

        That is each of their regressions, and whether they give effects to the same visits. It is
        None if they are of different kinds.
        """
        return ([], True) if type(self) is type(other) else None

    def arranged(self, rows: Arrangement) -> SerialPart:
        panel = rows.panel
        return (
            self.take(rows.origin)
            if rows.is_copy
            else self.at(panel.frame, panel.time, panel.subject)
        )

    def added_to(
        self, others: effect_graphs.LatentEffects, values: Values
    ) -> effect_graphs.LatentEffects:
        return replace(others, serial=self.graph(others.subject, values))
