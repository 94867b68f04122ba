"""The effects of `Cholesky`: each row's is regressed on the subject's earlier ones.

::

    u_j = sum over t < j of phi_jt u_t + e_j
    phi_jt = garp terms,    log var(e_j) = innovation terms
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import pt
from bayes_me.data.formulas.design import (
    INTERCEPT,
    Columns,
    Design,
    build_design,
    require_full_rank,
)
from bayes_me.data.panel.gap_checks import gap_warnings
from bayes_me.data.panel.pairs import pairs_within
from bayes_me.data.panel.rows import Panel, visit_numbers
from bayes_me.data.panel.schedule import Schedule, find_schedule, lacks_shared_visits
from bayes_me.exceptions import DataError, SpecificationError, SpecificationWarning
from bayes_me.parameters import Block
from bayes_me.parts.effects.base import TRADES_OFF, Aligned, CovarianceNeeds, Reduced, SerialPart
from bayes_me.parts.effects.cholesky_visits import (
    can_fill_schedule,
    pairs_of,
    steps_to_row,
    tells_visits_apart,
    users_columns,
    visit_key,
    visits_of,
)
from bayes_me.parts.effects.visit_columns import VISIT_COLUMNS
from bayes_me.parts.on_demand import cholesky
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.defaults import RegressionPrior
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import Response
from bayes_me.specification.covariances import Cholesky, formulas_of
from bayes_me.specification.formula import Terms
from bayes_me.specification.model import Specification
from bayes_me.types import Array


@dataclass(frozen=True)
class CholeskyPart(SerialPart):
    """The designs of the GARPs and of the innovation variances.

    Attributes
    ----------
    garp, innovation
        The two designs as fitted. There is no ``garp`` without pairs of visits or without terms.
    followed
        The subject of each fitted visit up to its last record, missed visits included.
    supplied
        The `VISIT_COLUMNS` that it reads, and that are not the user's.
    schedule
        The study's planned visits, if the formulas tell its visits apart.
    fills_schedule
        Whether a visit that a subject missed has an effect too, which is integrated out.
    missed
        How many such visits come just before each of the rows at hand, with shape (rows,).
    by_lag, by_row
        The two designs on those visits and rows, as (visits, lags, terms) and (visits, terms).
    usual
        Both designs for a subject who has the mean fitted ones at a typical number of visits.
    """

    stated: Cholesky
    garp: Design | None
    innovation: Design
    supplied: tuple[str, ...]
    schedule: Schedule | None
    fills_schedule: bool
    missed: Array
    by_lag: Array
    by_row: Array
    usual: tuple[Array, Array]
    followed: Array

    @classmethod
    def needs(cls, stated: Cholesky) -> CovarianceNeeds:
        garp, innovation = formulas_of(stated)
        read = {*garp.columns, *innovation.columns} - ({"visit_pair"} - set(garp.columns))
        read |= {"visit"} if "visit_pair" in read else set()
        return CovarianceNeeds(
            of_rows=(innovation,),
            of_pairs=(garp,),
            sequence=(*garp.columns, *innovation.columns) if garp.parsed else None,
            visit_columns=tuple(name for name in VISIT_COLUMNS if name in read),
            links_rows=stated.garp.strip() != "0",
        )

    @classmethod
    def without_repeats(cls, stated: Cholesky, response: Response, has_terms: bool) -> Reduced:
        if not (response.shows_overdispersion or response.is_normal):
            return Reduced(None, ("'garp' and 'innovation'",))
        kept = Cholesky(garp="0", innovation=stated.innovation)
        return Reduced(kept, ("'garp'",) * (kept != stated))

    @classmethod
    def read(
        cls,
        stated: Cholesky,
        response: Response,
        supplied: Collection[str],
        specification: Specification,
    ) -> CholeskyPart:
        """The part on the response's panel. Unless its formulas tell the visits apart and the study
        has a schedule, a subject's n-th row is visit n."""
        panel = response.panel
        by_schedule = tells_visits_apart(stated, panel, supplied, specification.time)
        by_schedule &= not specification.former_rules
        garp_terms, innovation_terms = formulas_of(stated)
        read = users_columns([garp_terms, innovation_terms], supplied)
        schedule = find_schedule(panel, visit_key(read), read) if by_schedule else None
        fills = schedule is not None and can_fill_schedule(schedule, garp_terms, read, panel)
        visits = visits_of(panel.frame[read], panel.time, panel.subject, supplied, schedule, fills)
        followed = panel.is_followed.repeat(visits.missed + 1)
        innovation, by_row = _design(innovation_terms, visits.frame, followed, "innovation=")
        garp = by_pair = None
        if not panel.is_first.all() and len(garp_terms.parsed):
            pairs = pairs_of(visits, supplied)
            if "visit_pair" in supplied and pairs["visit_pair"].nunique() == 1:
                garp_terms = garp_terms.free_of(["visit_pair"])  # one pair is an intercept
            later = pairs_within(visits.subject)[1]
            garp, by_pair = _design(garp_terms, pairs, followed[later], "garp=")
        designs = _by_lag(by_pair, visits.subject), by_row
        usual = _typical((designs[0][followed], by_row[followed]), visits.subject[followed])
        plan = tuple(supplied), schedule, fills, visits.missed
        return cls(stated, garp, innovation, *plan, *designs, usual, visits.subject[followed])

    @property
    def seen(self) -> Array:
        """The place of each of the rows at hand among the visits of the designs."""
        return np.cumsum(self.missed + 1) - 1

    @property
    def blocks(self) -> list[Block]:
        names = () if self.garp is None else self.garp.names
        return [Block("garp", names), Block("innovation", self.innovation.names)]

    @property
    def links_rows(self) -> bool:
        return self.garp is not None

    @property
    def has_schedule(self) -> bool:
        return self.schedule is not None

    @property
    def leaves_residual(self) -> bool:
        return self.stated.residual

    @property
    def shares_first_variance(self) -> bool:
        return self.links_rows and self.innovation.names == (INTERCEPT,)

    @property
    def columns(self) -> list[str]:
        designs = [self.innovation] if self.garp is None else [self.garp, self.innovation]
        return users_columns([design.terms for design in designs], self.supplied)

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> CholeskyPart:
        plan = self.supplied, self.schedule, self.fills_schedule
        visits = visits_of(frame[self.columns], time, subject, *plan)
        values = None if self.garp is None else np.empty((0, len(self.garp.names)))
        if self.garp is not None and visit_numbers(visits.subject).any():
            pairs = pairs_of(visits, self.supplied)
            try:
                values = self.garp.for_new(pairs)
            except DataError as error:
                if "visit_pair" not in self.supplied:
                    raise
                raise DataError(
                    "The covariance has a GARP for each pair of fitted visits, and so none for a "
                    "visit beyond those. To predict one, use Autoregressive() or a formula in lag."
                ) from error
        by_lag, by_row = _by_lag(values, visits.subject), self.innovation.for_new(visits.frame)
        return replace(self, missed=visits.missed, by_lag=by_lag, by_row=by_row)

    def take(self, rows: Array) -> CholeskyPart:
        missed = self.missed[rows]
        visits = self.seen[rows].repeat(missed + 1) - steps_to_row(missed)
        return replace(self, missed=missed, by_lag=self.by_lag[visits], by_row=self.by_row[visits])

    def typical(self) -> tuple[CholeskyPart, int]:
        by_lag, by_row = self.usual
        missed = np.zeros(len(by_row), dtype=int)
        return replace(self, missed=missed, by_lag=by_lag, by_row=by_row), len(by_row)

    def numbered(self, panel: Panel) -> Panel:
        """The fitted panel, with the visits' numbers and columns that the formulas see."""
        plan = self.supplied, self.schedule, self.fills_schedule
        visits = visits_of(panel.frame[self.columns], panel.time, panel.subject, *plan)
        visit = visit_numbers(visits.subject)[self.seen]
        return replace(panel, frame=visits.frame.iloc[self.seen], visit=visit)

    def declare(self, response: Response, declare: Declarations) -> None:
        *of_garps, of_innovations = self._default_priors(response)
        for prior in of_garps:
            cause = "as when the effects are small or few subjects have such pairs of visits"
            declare.regression(prior, doubt=(0.3 / prior.sd, cause))
        cause = TRADES_OFF if response.link.gives_proportions else "as when a variance is near 0"
        declare.regression(of_innovations, doubt=(0.5 / of_innovations.sd, cause))

    def _default_priors(self, response: Response) -> Iterator[RegressionPrior]:
        """The priors of the coefficients of any GARPs, and then of the innovation variances."""
        (garp_block, innovation_block), priors = self.blocks, response.effect_priors
        if self.garp is not None:
            values = self.garp.values[self.garp.values.any(axis=1)]
            # One unit gives a row's GARPs a sum of squares of one, however many visits precede it.
            n_later = len(self.followed) - len(np.unique(self.followed))
            per_pair = np.sqrt(max(n_later, 1) / len(values))
            yield RegressionPrior(garp_block, values, unit=per_pair, sd=priors.garp_sd)
        centre, sd = priors.innovation
        level = centre + 2 * np.log(response.unit)
        yield RegressionPrior(innovation_block, self.innovation.values, level=level, sd=sd)

    def graph(self, subject: Array, values: Values) -> cholesky.SerialEffects:
        garp, innovation = (values.take(block.names) for block in self.blocks)
        log_variance = pt.sum(self.by_row * innovation, axis=1)
        of_visit = subject.repeat(self.missed + 1)
        effects = cholesky.SerialEffects.of(
            pt.sum(self.by_lag * garp, axis=2), log_variance, of_visit
        )
        return effects.marginal(self.seen, of_visit) if self.missed.any() else effects

    def equations(self) -> Iterator[str]:
        garp, innovation = self.blocks
        yield "u = sum of phi x the subject's earlier u + innovation"
        yield f"phi = {' + '.join(garp.names) or 0}"
        yield f"log var(innovation) = {' + '.join(innovation.names)}"

    def prior_lines(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        (garp, innovation), priors = self.blocks, response.effect_priors
        if any(map(is_open, garp.names)):
            yield f"orthonormal garp coefficients ~ Normal(0, {priors.garp_sd:g})"
        if any(map(is_open, innovation.names)):
            centre, sd = priors.innovation
            around = f"{centre:g}{' + log residual variance' * (not response.is_discrete)}"
            yield f"orthonormal innovation coefficients ~ Normal(0, {sd:g}), around {around}"

    def priors_in_units(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        for prior in self._default_priors(response):
            yield from prior.lines(is_open)

    def aligned_with(self, other: SerialPart) -> tuple[list[Aligned], bool] | None:
        if not isinstance(other, CholeskyPart):
            return None
        both = self, other
        if not np.array_equal(self.missed, other.missed):
            on_rows = (Columns(x.by_row[x.seen], x.blocks[1].names) for x in both)
            return [Aligned("innovation", *on_rows)], False
        n_lags = max(x.by_lag.shape[1] for x in both)
        garps = (Columns(_to_lag(x.by_lag, n_lags), x.blocks[0].names) for x in both)
        innovations = (Columns(x.by_row, x.blocks[1].names) for x in both)
        return [Aligned("garp", *garps), Aligned("innovation", *innovations)], True

    def reads_time(self, time: str | None) -> tuple[bool, bool]:
        if self.garp is None:
            return False, False
        return True, "lag" in self.garp.terms.columns or not self._garp_reads_visit(time)

    def visit_warnings(self, panel: Panel, time: str | None) -> Iterator[Warning]:
        if self.garp is not None and not (self._garp_reads_visit(time) and self.fills_schedule):
            yield from gap_warnings(self.numbered(panel), self.garp.terms, "garp=")
        yield from self._matching_warnings(panel)

    def departs_from_row_order(self, panel: Panel) -> bool:
        if self.missed.any() or any(self._matching_warnings(panel)):
            return True
        if self.schedule is None or "visit" not in self.supplied:
            return False
        return bool(np.any(self.numbered(panel).frame["visit"] != visit_numbers(panel.subject) + 1))

    def _garp_reads_visit(self, time: str | None) -> bool:
        """Whether the formula can give each gap between visits a GARP of its own."""
        read = () if self.garp is None else self.garp.terms.columns
        return bool({time, "visit", "visit_pair"} & set(read))

    def _matching_warnings(self, panel: Panel) -> Iterator[Warning]:
        """Warn if each visit has parameters of its own, and absent rows could not be placed."""
        by_visit = "visit" in self.supplied and "visit" in self.innovation.terms.categorical
        if self.fills_schedule or not (by_visit or "visit_pair" in self.supplied):
            return
        if self.schedule is not None and self.garp is None:
            return
        if lacks_shared_visits(panel, visit_key(self.columns)):
            yield SpecificationWarning(
                "The covariance has parameters for each visit, but subjects differ in which visits "
                "they have, and the absent ones could not be placed. So it goes from row to row, "
                "and may mix up different visits. Add a row for each visit that a subject missed "
                "before its last, with the response blank. If visits count from each subject's "
                "own entry, number them so in a column named 'visit'."
            )


def _typical(designs: tuple[Array, Array], subject: Array) -> tuple[Array, Array]:
    visit = visit_numbers(subject)
    visits = range(min(int(np.median(np.unique(subject, return_counts=True)[1])), 10))
    garp, innovation = (np.array([x[visit == v].mean(axis=0) for v in visits]) for x in designs)
    return garp[:, : max(len(visits) - 1, 1)], innovation


def _by_lag(values: Array | None, subject: Array) -> Array:
    """A design over pairs as (visits, lags, terms), up to the last lag whose terms are not all
    zero.
    """
    if values is None:
        return np.zeros((len(subject), 1, 0))
    earlier, later = pairs_within(subject)
    active = values.any(axis=1)
    step = (later - earlier)[active]
    band = np.zeros((len(subject), step.max(initial=1), values.shape[1]))
    band[later[active], step - 1] = values[active]
    return band


def _design(terms: Terms, frame: pd.DataFrame, followed: Array, where: str) -> tuple[Design, Array]:
    """The design, and its values on every row. Empty rows after a subject's last record have no
    say in its centres or its prior, unless it cannot be built without them."""
    if followed.any() and not followed.all():
        with suppress(DataError, SpecificationError):
            design = build_design(terms, frame[followed])
            require_full_rank(design.values, design.names, where)
            return design, design.at(frame)
    design = build_design(terms, frame)
    require_full_rank(design.values, design.names, where)
    return design, design.values


def _to_lag(by_lag: Array, n_lags: int) -> Array:
    """A (visits, lags, terms) design with zeros up to ``n_lags``, as one row for each pair."""
    n_visits, own_lags, n_terms = by_lag.shape
    padded = np.pad(by_lag, [(0, 0), (0, n_lags - own_lags), (0, 0)])
    return padded.reshape(n_visits * n_lags, n_terms)
