"""The designs of the effects that link a subject's visits: `Cholesky` and `Autoregressive`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_me.data.clock import survival_unit
from bayes_me.data.design import Design, build_design, require_full_rank
from bayes_me.data.frame import LEFT_OUT, has_column
from bayes_me.data.new_rows import label_text
from bayes_me.data.pairs import PAIR_COLUMNS, pair_frame, pairs_within
from bayes_me.data.panel import Panel, visit_numbers
from bayes_me.exceptions import DataError, listing
from bayes_me.parameters import Block
from bayes_me.specification.covariances import Autoregressive, Cholesky, Covariance, formulas_of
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
    by_lag, by_row
        (rows, lags, terms) and (rows, terms) The two designs on the rows at hand.
    usual
        The same for a subject who has the mean fitted design at each of a typical number of visits.
    """

    #: Whether a row's law depends on how many came before it.
    counts_visits: ClassVar[bool] = True
    garp: Design | None
    innovation: Design
    supplied: tuple[str, ...]
    by_lag: Array
    by_row: Array
    usual: tuple[Array, Array]

    @classmethod
    def of(cls, covariance: Cholesky, panel: Panel, supplied: Collection[str]) -> "CholeskyDesign":
        garp_terms, innovation_terms = formulas_of(covariance)
        frame = with_visit_columns(panel.frame, panel.subject, supplied)
        innovation = build_design(innovation_terms, frame)
        require_full_rank(innovation.values, innovation.names, "innovation=")
        garp = None
        if not panel.is_first.all() and len(garp_terms.parsed):
            pairs = cholesky_pairs(frame, panel.time, panel.visit, panel.subject, supplied)
            if "visit_pair" in supplied and pairs["visit_pair"].nunique() == 1:
                garp_terms = garp_terms.free_of(["visit_pair"])  # one pair is an intercept
            garp = build_design(garp_terms, pairs)
            require_full_rank(garp.values, garp.names, "garp=")
        designs = _by_lag(None if garp is None else garp.values, panel.subject), innovation.values
        return cls(garp, innovation, tuple(supplied), *designs, _typical(designs, panel.subject))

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
        of_pairs = () if self.garp is None else self.garp.terms.columns
        read = [*(x for x in of_pairs if x not in PAIR_COLUMNS), *self.innovation.terms.columns]
        read += ["visit"] * ("visit_pair" in self.supplied)
        return [name for name in dict.fromkeys(read) if name not in self.supplied]

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> "CholeskyDesign":
        """The same for other visits."""
        frame, visit = with_visit_columns(frame, subject, self.supplied), visit_numbers(subject)
        values = None if self.garp is None else np.empty((0, len(self.garp.names)))
        if self.garp is not None and visit.any():
            pairs = cholesky_pairs(frame, time, visit, subject, self.supplied)
            try:
                values = self.garp.for_new(pairs)
            except DataError as error:
                if "visit_pair" not in self.supplied:
                    raise
                raise DataError(
                    "The covariance has a GARP for each pair of fitted visits, and so none for a "
                    "visit beyond those. To predict one, use Autoregressive() or a formula in lag."
                ) from error
        return replace(self, by_lag=_by_lag(values, subject), by_row=self.innovation.for_new(frame))

    def take(self, rows: Array) -> "CholeskyDesign":
        """For the rows of whole subjects."""
        return replace(self, by_lag=self.by_lag[rows], by_row=self.by_row[rows])

    def typical(self) -> tuple["CholeskyDesign", int]:
        """For one typical subject, with its number of visits."""
        return replace(self, by_lag=self.usual[0], by_row=self.usual[1]), len(self.usual[1])


@dataclass(frozen=True)
class AutoregressiveDesign:
    """``gaps`` is (rows,): the time since the subject's last row, in typical gaps of ``unit``. It
    is zero on first rows."""

    counts_visits: ClassVar[bool] = False
    links_rows: ClassVar[bool] = True
    blocks: ClassVar = Block("var_serial", kind="variance"), Block("rho", kind="probability")
    columns: ClassVar[tuple[str, ...]] = ()
    unit: float
    gaps: Array

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> "AutoregressiveDesign":
        return replace(
            self, gaps=(visit_numbers(subject) > 0) * np.diff(time, prepend=0) / self.unit
        )

    def take(self, rows: Array) -> "AutoregressiveDesign":
        return replace(self, gaps=self.gaps[rows])

    def typical(self) -> tuple["AutoregressiveDesign", int]:
        return replace(self, gaps=np.zeros(1)), 1


SerialDesign = CholeskyDesign | AutoregressiveDesign


def serial_design(
    covariance: Covariance, panel: Panel, supplied: Collection[str]
) -> SerialDesign | None:
    if isinstance(covariance, Autoregressive):
        design = AutoregressiveDesign(survival_unit(panel.subject, panel.time, "rho"), np.empty(0))
        return design.at(panel.frame, panel.time, panel.subject)
    return (
        CholeskyDesign.of(covariance, panel, supplied) if isinstance(covariance, Cholesky) else None
    )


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


def with_visit_columns(frame: pd.DataFrame, subject: Array, names: Collection[str]) -> pd.DataFrame:
    number = visit_numbers(subject) + 1.0
    columns = {"first": 1.0 * (number == 1), "visit": number}
    return frame.assign(**{name: x for name, x in columns.items() if name in names})


def cholesky_pairs(
    frame: pd.DataFrame, time: Array, visit: Array, subject: Array, supplied: Collection[str]
) -> pd.DataFrame:
    """The `pair_frame`. ``visit_pair`` is the later row's ``visit`` and then the earlier one's."""
    earlier, later = pairs_within(subject)
    pairs = pair_frame(frame, time, visit, earlier, later)
    if "visit_pair" not in supplied:
        return pairs
    labels = np.array([label_text(x) for x in frame["visit"].astype(object)], dtype=object)
    return pairs.assign(visit_pair=pd.array(labels[later] + "," + labels[earlier], dtype=object))


def _typical(designs: tuple[Array, Array], subject: Array) -> tuple[Array, Array]:
    visit = visit_numbers(subject)
    visits = range(min(int(np.median(np.bincount(subject))), 10))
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
