"""The design of an `Association`, over pairs of visits."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayes_me.data.design import INTERCEPT, build_design, require_full_rank
from bayes_me.data.outcome import Outcome
from bayes_me.data.pairs import pair_frame, pairs_within
from bayes_me.exceptions import SpecificationWarning
from bayes_me.parameters import Block
from bayes_me.specification.covariances import Association
from bayes_me.types import Array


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
