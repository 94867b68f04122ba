"""The covariance of the random effects: what the user states, and its designs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationError
from bayes_me.panel.design import Design, build_design, require_full_rank
from bayes_me.panel.formula import Terms, parse_terms
from bayes_me.panel.panel import Panel, pair_frame, pairs_within, visit_numbers
from bayes_me.parameters import Block


@dataclass(frozen=True)
class RandomIntercept:
    """One normal effect for each subject, with the variance ``var_subject``."""


@dataclass(frozen=True, kw_only=True)
class Cholesky:
    """A normal effect for each row, regressed on the subject's earlier ones.

    ::

        u_j = sum over t < j of phi_jt u_t + e_j
        phi_jt = garp terms,    log var(e_j) = innovation terms

    A row keeps its place in the sequence even if its response or its covariates are missing. A
    visit that has no row does not, so add such rows, or use ``lag`` where time should count.

    Parameters
    ----------
    garp
        Terms of the generalised autoregressive parameters. They see the later row's columns,
        ``step`` (how many rows apart the two are) and ``lag`` (how much time). The default is a
        first-order autoregression, and ``"0"`` gives independent effects.
    innovation
        Terms of the log innovation variance.
    residual
        Give a Gaussian response an independent residual as well, with the variance
        ``var_residual``. Without one it is Pourahmadi's model.

    Examples
    --------
    >>> by_group = Cholesky(garp="0 + I(step == 1) + I(step == 1):group", innovation="1 + group")
    >>> smooth = Cholesky(garp="1 + lag + I(lag**2)", innovation="1 + time")
    """

    garp: str = "0 + I(step == 1)"
    innovation: str = "1"
    residual: bool = False

    def __post_init__(self) -> None:
        if not len(formulas_of(self)[1].parsed):
            raise SpecificationError("innovation= needs at least one term, such as '1'.")


def formulas_of(covariance: Cholesky) -> tuple[Terms, Terms]:
    return parse_terms(covariance.garp, "garp="), parse_terms(covariance.innovation, "innovation=")


@dataclass(frozen=True)
class ChainDesign:
    """The designs of a `Cholesky` covariance. There is no ``garp`` without pairs or terms."""

    garp: Design | None
    innovation: Design

    @classmethod
    def of(cls, covariance: Cholesky, panel: Panel) -> "ChainDesign":
        garp_terms, innovation_terms = formulas_of(covariance)
        innovation = build_design(innovation_terms, panel.frame)
        require_full_rank(innovation.values, innovation.names, "innovation=")
        earlier, later = pairs_within(panel.subject)
        garp = None
        if len(earlier) and len(garp_terms.parsed):
            pairs = pair_frame(panel.frame, panel.time, panel.visit, earlier, later)
            garp = build_design(garp_terms, pairs)
            require_full_rank(garp.values, garp.names, "garp=")
        return cls(garp, innovation)

    @property
    def blocks(self) -> tuple[Block, Block]:
        names = () if self.garp is None else self.garp.names
        return Block("garp", names), Block("innovation", self.innovation.names)

    def fitted(self, subject: Array) -> tuple[Array, Array]:
        """The GARP design by lag, (rows, lags, terms), and the innovations' (rows, terms)."""
        values = None if self.garp is None else self.garp.values
        return _by_lag(values, subject), self.innovation.values

    def at(self, frame: pd.DataFrame, time: Array, subject: Array) -> tuple[Array, Array]:
        """The same for other visits."""
        values = None if self.garp is None else np.empty((0, len(self.garp.names)))
        if self.garp is not None and len((pairs := pairs_within(subject))[0]):
            values = self.garp.for_new(pair_frame(frame, time, visit_numbers(subject), *pairs))
        return _by_lag(values, subject), self.innovation.for_new(frame)

    def average(self, subject: Array) -> tuple[Array, Array]:
        """The same for a subject who has the mean design at each of a typical number of visits."""
        visit = visit_numbers(subject)
        typical = range(min(int(np.median(np.bincount(subject))), 10))
        garp, innovation = (
            np.array([design[visit == v].mean(axis=0) for v in typical])
            for design in self.fitted(subject)
        )
        return garp[:, : max(len(typical) - 1, 1)], innovation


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
