"""The association of `Ordinal`: global odds ratios under GEE2, and a bridge intercept under
NUTS."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from bayes_me.backend.runtime import pm
from bayes_me.data.formulas.design import INTERCEPT, build_design, require_full_rank
from bayes_me.data.panel.gap_checks import gap_warnings
from bayes_me.data.panel.pairs import PAIR_COLUMNS, pair_frame, pairs_within
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import SpecificationError, SpecificationWarning
from bayes_me.parameters import Block
from bayes_me.parts.effects.base import CovarianceNeeds, CovariancePart, Reduced
from bayes_me.parts.on_demand import bridge
from bayes_me.parts.on_demand import effects as effect_graphs
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import Response
from bayes_me.parts.responses.ordinal import BASELINE_LOGITS
from bayes_me.specification.covariances import Association
from bayes_me.specification.model import Specification
from bayes_me.types import Array

ATTENUATION = Block("attenuation", kind="probability")
#: The one log odds ratio that a bridge intercept implies.
OVERALL_ASSOCIATION = Block("association", (INTERCEPT,))


@dataclass(frozen=True)
class AssociationDesign:
    """log psi(pair, k, k') = by_pair[pair] . alpha_1 + by_cuts[k, k'] . alpha_2.

    Attributes
    ----------
    by_pair
        The design (pairs, terms), in the order of `pairs_within`. It is empty under independence.
    by_cuts
        The design over two visits' cuts, with shape (K, K, terms).
    """

    by_pair: Array
    by_cuts: Array
    block: Block


def association_design(
    association: Association, response: Response, rows: Array
) -> AssociationDesign:
    """The association terms for the pairs among the marked rows. Without a pair there are none."""
    structure, terms, panel = association.structure, association.terms, response.panel
    positions, n_cuts = np.flatnonzero(rows), len(response.categories) - 1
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
            by_cuts = _log_linear_terms(response.categories[1:])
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


@dataclass(frozen=True)
class AssociationPart(CovariancePart):
    """An `Association` on the fitted rows. It has no ``design`` if the responses are independent,
    as stated or because no subject has two."""

    stated: Association
    design: AssociationDesign | None

    @classmethod
    def needs(cls, stated: Association) -> CovarianceNeeds:
        return CovarianceNeeds(of_pairs=(stated.terms,))

    @classmethod
    def without_repeats(cls, stated: Association, response: Response, has_terms: bool) -> Reduced:
        """Each method warns for itself, since GEE2 may lose rows too."""
        return Reduced(stated)

    @classmethod
    def read(
        cls,
        stated: Association,
        response: Response,
        supplied: Collection[str],
        specification: Specification,
    ) -> AssociationPart:
        has_terms = response.has_repeats and stated.structure != "independence"
        return cls(
            stated, association_design(stated, response, response.used) if has_terms else None
        )

    @property
    def has_effect(self) -> bool:
        return self.design is not None

    @property
    def blocks(self) -> list[Block]:
        return [] if self.design is None else [self.design.block, ATTENUATION]

    @property
    def reported_blocks(self) -> list[Block]:
        return [OVERALL_ASSOCIATION, ATTENUATION] * self.has_effect

    @property
    def unreported_by_equations(self) -> list[Block]:
        return [ATTENUATION] * self.has_effect

    @property
    def meanings_of_zero(self) -> dict[str, str]:
        meaning = (
            "a random intercept finds no likeness among a subject's responses, and cannot describe "
            "a negative association. Use association='independence', or GEE2, which can."
        )
        return dict.fromkeys(OVERALL_ASSOCIATION.names * self.has_effect, meaning)

    @property
    def heading(self) -> str:
        return "Association between visits"

    def declare_after_response(self, declare: Declarations) -> None:
        if not self.has_effect:
            return
        values = declare.values
        values["attenuation"] = declare.scalar("attenuation", partial(pm.Beta.dist, 2, 1))
        overall = bridge.bridge_log_odds_ratio(values.forms[BASELINE_LOGITS], values["attenuation"])
        values[OVERALL_ASSOCIATION.names[0]] = overall

    def added_to(
        self, others: effect_graphs.LatentEffects, values: Values
    ) -> effect_graphs.LatentEffects:
        if not (self.has_effect and "attenuation" in values):  # GEE2 has none
            return others
        intercept = effect_graphs.BridgeIntercept.of(values["attenuation"])
        return replace(others, of_subject=intercept, attenuation=intercept.attenuation)

    def check_stated(self, priors: Collection[str]) -> None:
        if refused := [name for name in self.names if name in priors]:
            raise SpecificationError(
                f"Under NUTS, {refused[0]!r} follows from 'attenuation', so it takes no "
                "prior. Put the prior on 'attenuation': smaller means a stronger association."
            )

    def posterior_warnings(self, fixed: Collection[str]) -> list[Warning]:
        if any(name in fixed for name in self.names) and "attenuation" not in fixed:
            raise SpecificationError(
                "Under NUTS the association follows from 'attenuation'. Fix that as well."
            )
        if self.stated.structure != "independence" and not self.names:
            return [no_repeats_warning()]
        if self.names in ((), OVERALL_ASSOCIATION.names):
            return []
        return [
            SpecificationWarning(
                "NUTS has one random intercept, so its 'association[Intercept]' is an overall "
                "log odds ratio, and it estimates no other association term. GEE2 does."
            )
        ]

    def reads_time(self, time: str | None) -> tuple[bool, bool]:
        return self._reads_gaps, self._reads_gaps

    def visit_warnings(self, panel: Panel, time: str | None) -> Iterator[Warning]:
        if self._reads_gaps:
            yield from gap_warnings(panel, self.stated.terms, "association_formula=")

    def equations(self) -> Iterator[str]:
        if self.has_effect:
            yield f"GEE2: log global odds ratio of two visits = {' + '.join(self.names)}"
            yield "NUTS: given a bridge intercept u, the logit is (that logit) / attenuation + u"
        else:
            yield "a subject's responses are treated as independent"

    def prior_lines(self, response: Response, is_open: Callable[[str], bool]) -> Iterator[str]:
        if self.has_effect and is_open("attenuation"):
            yield "attenuation ~ Beta(2, 1)"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the log odds ratio's coefficients."""
        return () if self.design is None else self.design.block.names

    @property
    def _reads_gaps(self) -> bool:
        return bool(set(PAIR_COLUMNS) & set(self.stated.terms.columns))


def association_of(covariance: CovariancePart) -> AssociationPart:
    """The covariance of a model that GEE2 takes, whose equations are written for this part."""
    assert isinstance(covariance, AssociationPart)
    return covariance
