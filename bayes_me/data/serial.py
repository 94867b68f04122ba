"""The designs of the effects that link a subject's visits: `Cholesky` and `Autoregressive`."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayes_me.data.clock import Spacing, survival_unit
from bayes_me.data.design import Design, build_design, require_full_rank
from bayes_me.data.frame import LEFT_OUT, has_column
from bayes_me.data.new_rows import label_text
from bayes_me.data.pairs import PAIR_COLUMNS, pair_frame, pairs_within
from bayes_me.data.panel import Panel, visit_numbers
from bayes_me.data.schedule import Schedule, find_schedule, is_fixed_by, lacks_shared_visits
from bayes_me.exceptions import DataError, SpecificationError, SpecificationWarning, listing
from bayes_me.parameters import Block
from bayes_me.specification.covariances import Autoregressive, Cholesky, Covariance, formulas_of
from bayes_me.specification.formula import Terms
from bayes_me.specification.model import Specification
from bayes_me.types import Array

#: A `Cholesky` formula sees these, unless the data have their own. The last is for ``garp`` alone.
VISIT_COLUMNS = ("first", "visit", "visit_pair")


@dataclass(frozen=True)
class CholeskyDesign:
    """There is no ``garp`` without pairs of visits or without terms.

    Attributes
    ----------
    supplied
        Those of the `VISIT_COLUMNS` that it reads, and that are not the user's.
    schedule
        The study's, if the formulas tell its visits apart.
    fills_schedule
        Whether a visit that a subject missed has an effect too, which is integrated out.
    missed
        (rows,) How many such visits come just before each of the rows at hand.
    by_lag, by_row
        (visits, lags, terms) and (visits, terms) The two designs on those visits and rows.
    usual
        The same for a subject who has the mean fitted design at each of a typical number of visits.
    """

    #: Whether a row's law depends on how many came before it.
    counts_visits: ClassVar[bool] = True
    garp: Design | None
    innovation: Design
    supplied: tuple[str, ...]
    schedule: Schedule | None
    fills_schedule: bool
    missed: Array
    by_lag: Array
    by_row: Array
    usual: tuple[Array, Array]

    @classmethod
    def of(
        cls, covariance: Cholesky, panel: Panel, supplied: Collection[str], by_schedule: bool
    ) -> "CholeskyDesign":
        """Unless it goes ``by_schedule`` and finds one, a subject's n-th row is visit n."""
        garp_terms, innovation_terms = formulas_of(covariance)
        read = _users_columns([garp_terms, innovation_terms], supplied)
        schedule = find_schedule(panel, _visit_key(read), read) if by_schedule else None
        fills = schedule is not None and _can_fill(schedule, garp_terms, read, panel)
        visits = _visits(panel.frame[read], panel.time, panel.subject, supplied, schedule, fills)
        followed = panel.is_followed.repeat(visits.missed + 1)
        innovation, by_row = _design(innovation_terms, visits.frame, followed, "innovation=")
        garp = by_pair = None
        if not panel.is_first.all() and len(garp_terms.parsed):
            pairs = _pairs(visits, supplied)
            if "visit_pair" in supplied and pairs["visit_pair"].nunique() == 1:
                garp_terms = garp_terms.free_of(["visit_pair"])  # one pair is an intercept
            later = pairs_within(visits.subject)[1]
            garp, by_pair = _design(garp_terms, pairs, followed[later], "garp=")
        designs = _by_lag(by_pair, visits.subject), by_row
        usual = _typical((designs[0][followed], by_row[followed]), visits.subject[followed])
        return cls(
            garp, innovation, tuple(supplied), schedule, fills, visits.missed, *designs, usual
        )

    @property
    def seen(self) -> Array:
        """(rows,) The place of each of the rows at hand among the visits of the designs."""
        return np.cumsum(self.missed + 1) - 1

    @property
    def blocks(self) -> tuple[Block, Block]:
        names = () if self.garp is None else self.garp.names
        return Block("garp", names), Block("innovation", self.innovation.names)

    @property
    def links_rows(self) -> bool:
        return self.garp is not None

    @property
    def columns(self) -> list[str]:
        """Those of the user's that it reads."""
        designs = [self.innovation] if self.garp is None else [self.garp, self.innovation]
        return _users_columns([design.terms for design in designs], self.supplied)

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> "CholeskyDesign":
        """The same for other visits."""
        plan = self.supplied, self.schedule, self.fills_schedule
        visits = _visits(frame[self.columns], time, subject, *plan)
        values = None if self.garp is None else np.empty((0, len(self.garp.names)))
        if self.garp is not None and visit_numbers(visits.subject).any():
            pairs = _pairs(visits, self.supplied)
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

    def take(self, rows: Array) -> "CholeskyDesign":
        """For the rows of whole subjects."""
        missed = self.missed[rows]
        visits = self.seen[rows].repeat(missed + 1) - _steps_to_row(missed)
        return replace(self, missed=missed, by_lag=self.by_lag[visits], by_row=self.by_row[visits])

    def typical(self) -> tuple["CholeskyDesign", int]:
        """For one typical subject, with its number of visits."""
        by_lag, by_row = self.usual
        missed = np.zeros(len(by_row), dtype=int)
        return replace(self, missed=missed, by_lag=by_lag, by_row=by_row), len(by_row)

    def numbered(self, panel: Panel) -> Panel:
        """The fitted panel, with the visits' numbers and columns that the formulas see."""
        plan = self.supplied, self.schedule, self.fills_schedule
        visits = _visits(panel.frame[self.columns], panel.time, panel.subject, *plan)
        visit = visit_numbers(visits.subject)[self.seen]
        return replace(panel, frame=visits.frame.iloc[self.seen], visit=visit)

    def matching_warnings(self, panel: Panel) -> Iterator[Warning]:
        """Warn if each visit has parameters of its own, and absent rows could not be placed."""
        by_visit = "visit" in self.supplied and "visit" in self.innovation.terms.categorical
        if self.fills_schedule or not (by_visit or "visit_pair" in self.supplied):
            return
        if self.schedule is not None and self.garp is None:
            return
        if lacks_shared_visits(panel, _visit_key(self.columns)):
            yield SpecificationWarning(
                "The covariance has parameters for each visit, but subjects differ in which visits "
                "they have, and the absent ones could not be placed. So it goes from row to row, "
                "and may mix up different visits. Add a row for each visit that a subject missed "
                "before its last, with the response blank. If visits count from each subject's "
                "own entry, number them so in a column named 'visit'."
            )


@dataclass(frozen=True)
class AutoregressiveDesign:
    """``gaps`` is (rows,): the time since the subject's last row, in multiples of the shortest gap
    of the fitted ``spacing``. It is zero on first rows."""

    counts_visits: ClassVar[bool] = False
    schedule: ClassVar[None] = None
    links_rows: ClassVar[bool] = True
    blocks: ClassVar = Block("var_serial", kind="variance"), Block("rho", kind="probability")
    columns: ClassVar[tuple[str, ...]] = ()
    spacing: Spacing
    gaps: Array

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> "AutoregressiveDesign":
        gaps = (visit_numbers(subject) > 0) * np.diff(time, prepend=0)
        return replace(self, gaps=gaps / self.spacing.shortest)

    def take(self, rows: Array) -> "AutoregressiveDesign":
        return replace(self, gaps=self.gaps[rows])

    def typical(self) -> tuple["AutoregressiveDesign", int]:
        return replace(self, gaps=np.zeros(1)), 1


SerialDesign = CholeskyDesign | AutoregressiveDesign


def serial_design(
    covariance: Covariance, panel: Panel, supplied: Collection[str], specification: Specification
) -> SerialDesign | None:
    if isinstance(covariance, Autoregressive):
        followed = panel.subject[panel.is_followed], panel.time[panel.is_followed]
        design = AutoregressiveDesign(survival_unit(*followed, "rho"), np.empty(0))
        return design.at(panel.frame, panel.time, panel.subject)
    if not isinstance(covariance, Cholesky):
        return None
    by_schedule = _tells_visits_apart(covariance, panel, supplied, specification.time)
    return CholeskyDesign.of(
        covariance, panel, supplied, by_schedule and not specification.former_rules
    )


def _tells_visits_apart(
    covariance: Cholesky, panel: Panel, supplied: Collection[str], time: str | None
) -> bool:
    """Whether the formulas take a visit to be the same one for every subject."""
    if {"visit", "visit_pair"} & set(supplied):
        return True
    garp, innovation = formulas_of(covariance)
    # These two are stated for a subject's own rows, whichever it has.
    if not len(garp.parsed) or "lag" in garp.columns or "first" in supplied:
        return False
    read = {*garp.columns, *innovation.columns} & {"visit", time}
    stepped = garp.stepped | innovation.stepped
    return any(name in stepped or panel.frame[name].dtype != float for name in read)


def _can_fill(schedule: Schedule, garp: Terms, read: Collection[str], panel: Panel) -> bool:
    """Whether the effects are linked, and all that the formulas read of a missed visit is known."""
    is_own = ~panel.is_placeholder
    is_known = (
        name in schedule.columns or is_fixed_by(panel.frame[name][is_own], panel.subject[is_own])
        for name in read
    )
    return bool(len(garp.parsed)) and "lag" not in garp.columns and all(is_known)


def _users_columns(formulas: Iterable[Terms], supplied: Collection[str]) -> list[str]:
    """Those that the formulas read. The last is ``innovation``, and any other is over pairs."""
    *of_pairs, innovation = (terms.columns for terms in formulas)
    read = [*(x for columns in of_pairs for x in columns if x not in PAIR_COLUMNS), *innovation]
    read += ["visit"] * ("visit_pair" in supplied)
    return [name for name in dict.fromkeys(read) if name not in supplied]


def _visit_key(users_columns: Collection[str]) -> str | None:
    return "visit" if "visit" in users_columns else None


def visit_columns_of(covariance: Covariance) -> list[str]:
    """Those of the `VISIT_COLUMNS` that it reads."""
    if not isinstance(covariance, Cholesky):
        return []
    garp, innovation = formulas_of(covariance)
    read = {*garp.columns, *innovation.columns} - ({"visit_pair"} - set(garp.columns))
    read |= {"visit"} if "visit_pair" in read else set()
    return [name for name in VISIT_COLUMNS if name in read]


def users_visit_columns(table: Any, needed: Collection[str]) -> list[str]:
    """Those of the `VISIT_COLUMNS` that the user's data have, even if a model did not keep them."""
    present = [name for name in VISIT_COLUMNS if has_column(table, name)]
    noted = getattr(table, "attrs", {}).get(LEFT_OUT, ())
    left_out = [name for name in noted if name not in present]
    if lacking := [name for name in left_out if name in needed]:
        raise DataError(
            f"The covariance reads {listing(lacking)}, which your data have but the model did not "
            "keep. Pass data= too. To count each subject's rows instead, drop that column there."
        )
    return present + left_out


class _Visits(NamedTuple):
    """Rows, among any visits that were ``missed`` before them, with the supplied columns."""

    frame: pd.DataFrame
    time: Array
    subject: Array
    missed: Array


def _visits(
    frame: pd.DataFrame,
    time: Array,
    subject: Array,
    supplied: Collection[str],
    schedule: Schedule | None,
    fills_schedule: bool,
) -> _Visits:
    number, missed = visit_numbers(subject), np.zeros(len(subject), dtype=int)
    if schedule is not None:
        is_first, number = number == 0, schedule.numbers(frame, time, subject)
        is_moved = number != schedule.stated(frame, time)
        if fills_schedule:
            missed = np.where(is_first, number, np.diff(number, prepend=0) - 1)
        # A missed visit copies the subject's next row, but for what the schedule says of it.
        rows, ahead = np.arange(len(subject)).repeat(missed + 1), _steps_to_row(missed)
        time, subject, number = time[rows], subject[rows], number[rows] - ahead
        frame = schedule.with_planned_values(frame.iloc[rows], number, is_moved[rows] | (ahead > 0))
    columns = {"first": 1.0 * (visit_numbers(subject) == 0), "visit": number + 1.0}
    frame = frame.assign(**{name: x for name, x in columns.items() if name in supplied})
    return _Visits(frame, time, subject, missed)


def _steps_to_row(missed: Array) -> Array:
    """For each missed visit and each row in turn, how many visits ahead the next row is."""
    return (np.cumsum(missed + 1) - 1).repeat(missed + 1) - np.arange(np.sum(missed + 1))


def _pairs(visits: _Visits, supplied: Collection[str]) -> pd.DataFrame:
    """The `pair_frame`. ``visit_pair`` is the later row's ``visit`` and then the earlier one's."""
    frame, (earlier, later) = visits.frame, pairs_within(visits.subject)
    pairs = pair_frame(frame, visits.time, visit_numbers(visits.subject), earlier, later)
    if "visit_pair" not in supplied:
        return pairs
    labels = np.array([label_text(x) for x in frame["visit"].astype(object)], dtype=object)
    return pairs.assign(visit_pair=pd.array(labels[later] + "," + labels[earlier], dtype=object))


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


def _typical(designs: tuple[Array, Array], subject: Array) -> tuple[Array, Array]:
    visit = visit_numbers(subject)
    visits = range(min(int(np.median(np.unique(subject, return_counts=True)[1])), 10))
    garp, innovation = (np.array([x[visit == v].mean(axis=0) for v in visits]) for x in designs)
    return garp[:, : max(len(visits) - 1, 1)], innovation


def _by_lag(values: Array | None, subject: Array) -> Array:
    """Only as many lags as have a term that is not zero."""
    if values is None:
        return np.zeros((len(subject), 1, 0))
    earlier, later = pairs_within(subject)
    active = values.any(axis=1)
    step = (later - earlier)[active]
    band = np.zeros((len(subject), step.max(initial=1), values.shape[1]))
    band[later[active], step - 1] = values[active]
    return band
