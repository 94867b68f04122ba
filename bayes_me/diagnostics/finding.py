"""What a check returns, and what it may ask in order to word its advice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_me.diagnostics.attendance import Dependence
from bayes_me.estimators.table import ESTIMATORS, methods_of
from bayes_me.model.prepared import Prepared
from bayes_me.specification.errors import size_prior


@dataclass(frozen=True)
class Advisor:
    """What a warning knows of the model, so that it advises only methods which hold for its data.

    Attributes
    ----------
    bias_of
        The function from a method's name to any evidence that who leaves or misses a visit biases
        that method.
    """

    data: Prepared
    bias_of: Callable[[str], Dependence | None]

    def way_out(self, remedies: Sequence[str], method: str | None = None) -> str:
        """Advise the remedies, and a fit that assumes nothing of the truth, if that holds."""
        method = method or _assuming_nothing(self.data)
        if (dependence := self.bias_of(method)) is None:
            call = _corrected(self.data) if method == "corrected" else f"fit({method!r})"
            return f"Try {', or '.join([*remedies, call])}, which assumes nothing of the truth."
        caution = f"{dependence}, which biases {ESTIMATORS[method].name}, so that is no way out."
        return f"Try {', or '.join(remedies)}. {caution}" if remedies else caution


class Finding(ABC):
    """The outcome of one check. Each kind is a frozen dataclass of the figures that it measured."""

    @abstractmethod
    def warnings(self, advisor: Advisor) -> Iterator[Warning]:
        """The warnings that the figures call for. There are none if all is well."""

    def details(self) -> dict[str, Any]:
        """The entries of ``fit.details`` that show the figures."""
        return {}


def details_of(findings: Iterable[Finding]) -> dict[str, Any]:
    """The entries of ``fit.details`` that these findings give, in their order."""
    return {key: value for finding in findings for key, value in finding.details().items()}


def _assuming_nothing(data: Prepared) -> str:
    """The method that needs no law of the truth: the corrected likelihood if it takes the response
    or the response's marginal family, and otherwise the model's own estimating equations."""
    if "corrected" in data.response.marginal().methods:
        return "corrected"
    return next(name for name in methods_of(data) if ESTIMATORS[name].truth is None)


def _corrected(data: Prepared) -> str:
    """How to ask for the corrected fit of this model."""
    errors, changes = data.specification.errors, []
    if any(size_prior(errors[m.name]) for m in data.covariates.continuous):
        changes.append("a number for each error's size")
    if any(m.size.has_correlation_prior for m in data.covariates.continuous):
        changes.append("a number for correlation=")
    if any(m.scatters_truth for m in data.covariates.continuous):
        changes.append("the assigned values taken as exact")
    if any(readings.priors for readings in data.covariates.categorical):
        changes.append("numbers for the sensitivity and the specificity")
    if data.covariates.categorical and data.effects.random.groups:
        changes.append("cluster= in place of the groups' random effects")
    if data.response.has_error:
        changes.append("the response taken as read (beside this fit with the same change)")
    if data.response.marginal_family:
        changes.append(f"the same terms in a GLMM of family={data.response.marginal_family!r}")
    return "fit('corrected')" + f" with {' and '.join(changes)}" * bool(changes)
