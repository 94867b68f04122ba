"""The designs over pairs of visits: of a `Cholesky` covariance, and of an `Association`."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from bayes_me.data.design import INTERCEPT, Design, build_design, require_full_rank
from bayes_me.data.outcome import Outcome
from bayes_me.data.panel import PAIR_COLUMNS, Panel, pair_frame, pairs_within, visit_numbers
from bayes_me.exceptions import SpecificationWarning
from bayes_me.parameters import Block
from bayes_me.specification.covariances import Association, Cholesky, formulas_of
from bayes_me.types import Array


@dataclass(frozen=True)
class SerialDesign:
    """There is no ``garp`` without pairs of visits or without terms.

    Attributes
    ----------
    by_lag, by_row
        (rows, lags, terms) and (rows, terms) The two designs on the rows at hand.
    typical
        The same for a subject who has the mean fitted design at each of a typical number of visits.
    """

    garp: Design | None
    innovation: Design
    by_lag: Array
    by_row: Array
    typical: tuple[Array, Array]

    @classmethod
    def of(cls, covariance: Cholesky, panel: Panel) -> "SerialDesign":
        garp_terms, innovation_terms = formulas_of(covariance)
        innovation = build_design(innovation_terms, panel.frame)
        require_full_rank(innovation.values, innovation.names, "innovation=")
        earlier, later = pairs_within(panel.subject)
        garp = None
        if len(earlier) and len(garp_terms.parsed):
            pairs = pair_frame(panel.frame, panel.time, panel.visit, earlier, later)
            garp = build_design(garp_terms, pairs)
            require_full_rank(garp.values, garp.names, "garp=")
        designs = _by_lag(None if garp is None else garp.values, panel.subject), innovation.values
        return cls(garp, innovation, *designs, _typical(designs, panel.subject))

    @property
    def blocks(self) -> tuple[Block, Block]:
        names = () if self.garp is None else self.garp.names
        return Block("garp", names), Block("innovation", self.innovation.names)

    @property
    def columns(self) -> list[str]:
        """Those of the user's that it reads."""
        of_pairs = () if self.garp is None else self.garp.terms.columns
        return [*(x for x in of_pairs if x not in PAIR_COLUMNS), *self.innovation.terms.columns]

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> "SerialDesign":
        """The same for other visits."""
        values = None if self.garp is None else np.empty((0, len(self.garp.names)))
        if self.garp is not None and len((pairs := pairs_within(subject))[0]):
            values = self.garp.for_new(pair_frame(frame, time, visit_numbers(subject), *pairs))
        return replace(self, by_lag=_by_lag(values, subject), by_row=self.innovation.for_new(frame))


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


@dataclass(frozen=True)
class AssociationDesign:
    """log psi(pair, k, k') = by_pair[pair] . alpha_1 + by_cuts[k, k'] . alpha_2.

    Attributes
    ----------
    by_pair
        (pairs, terms) In the order of `pairs_within`. It has no columns under independence.
    by_cuts
        (K, K, terms)
    """

    by_pair: Array
    by_cuts: Array
    block: Block


def association_design(
    association: Association, outcome: Outcome, rows: Array
) -> AssociationDesign:
    """The association terms for the pairs among the marked rows. Without a pair there are none."""
    structure, terms, panel = association.structure, association.terms, outcome.panel
    positions, n_cuts = np.flatnonzero(rows), len(outcome.levels) - 1
    earlier, later = pairs_within(panel.subject[positions])
    by_pair = np.empty((len(earlier), 0))
    names: tuple[str, ...] = ()
    by_cuts: dict[str, Array] = {}
    if structure != "independence" and len(earlier):
        by_pair, names = np.ones((len(earlier), 1)), (INTERCEPT,)
        if terms.columns:
            pairs = pair_frame(panel.frame, panel.time, panel.visit, *positions[[earlier, later]])
            design = build_design(terms, pairs)
            require_full_rank(design.values, design.names, "association_formula")
            by_pair, names = design.values, design.names
        if structure == "log-linear":
            by_cuts = _log_linear_terms(outcome.levels[1:])
    stacked = np.array(list(by_cuts.values())).reshape(-1, n_cuts, n_cuts).transpose(1, 2, 0)
    return AssociationDesign(by_pair, stacked, Block("association", (*names, *by_cuts)))


def _log_linear_terms(cuts: tuple[object, ...]) -> dict[str, Array]:
    """phi_k + phi_k' + phi_kk', symmetric, and zero for the first cut."""
    unit = np.eye(len(cuts))
    terms = {f"{cuts[k]}": unit[k][:, None] + unit[k] for k in range(1, len(cuts))}
    for k, other in combinations_with_replacement(range(1, len(cuts)), 2):
        cell = np.outer(unit[k], unit[other])
        terms[f"{cuts[k]},{cuts[other]}"] = np.maximum(cell, cell.T)
    return terms


def no_repeats_warning() -> Warning:
    return SpecificationWarning(
        "No subject has two usable responses, so 'association' is dropped and the rows are fitted "
        "as independent. Pass association='independence' to say so."
    )
