"""Assemble a model's graphs. Sampling, maximum likelihood and prediction all start here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.prepared import Prepared
from bayes_me.layers.effects import Effects, GroupEffects
from bayes_me.layers.misclassification import HiddenCategories
from bayes_me.layers.predictor import FixedEffects
from bayes_me.layers.responses import FamilyResponse, OrdinalResponse, Response, ThinnedResponse
from bayes_me.model.covariates import hidden_categories, misclassification
from bayes_me.model.effects import group_effects, inflation, normal_effects
from bayes_me.model.names import extra_name, threshold_block
from bayes_me.model.truth import Truth
from bayes_me.model.values import Values
from bayes_me.types import Tensor

#: The value of a parameter that the model does not have.
_NONE = pt.as_tensor(np.float64(0))


@dataclass(frozen=True)
class Graph:
    """True covariates, effects and a response, at some values of the parameters.

    Latent values go by name, with a last axis for draws: ``true_value`` (rows, p, draws), and those
    of `Effects`.

    Attributes
    ----------
    truth, categories
        The layers of the continuous covariates, and of the misclassified ones.
    groups
        The laws of the effects of groups beyond the subject. The other parts leave those out, and
        so are of use only once they are `given`. The subjects are then independent.
    inflation
        About how much larger the coefficients are than if a subject's effects were averaged out.
    """

    data: Prepared
    fixed: FixedEffects
    truth: Truth
    categories: HiddenCategories
    effects: Effects
    groups: tuple[GroupEffects, ...]
    response: Response
    inflation: Tensor

    @property
    def is_summed(self) -> bool:
        """Whether what is latent is summed out, as categories and nodes. Otherwise it is normal."""
        return isinstance(self.response, OrdinalResponse)

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is linear in all of a subject's latent values together."""
        return self.fixed.is_linear and not self.effects.reads_truth

    def given(self, effects: Sequence[Tensor | None], *, with_unseen: bool = False) -> "Graph":
        """With the (levels, size) effects of each group known.

        ``with_unseen`` allows for rows at a level that the fit has not seen, whose effects are then
        latent values of the row's subject. A group whose effects are None has only such rows.
        """
        known, of_subject = {}, self.effects.of_subject
        for place, (group, values) in enumerate(zip(self.groups, effects, strict=True)):
            own = group.on_response
            if values is not None:
                known[place] = own.columns, values[:, : own.size]
            if with_unseen:
                own = own if values is not None else own.as_own()
                of_subject = own if of_subject is None else of_subject.plus(own)
        return replace(
            self,
            fixed=replace(self.fixed, of_groups=known),
            truth=self.truth.given(self.groups, effects, with_unseen=with_unseen),
            effects=replace(self.effects, of_subject=of_subject),
            groups=(),
        )

    def variables_in(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, variables, draws)"""
        shape = self.data.panel.n_rows, len(self.data.continuous), 1
        return self.truth.variables(latent.get("true_value", pt.zeros(shape)))

    def predictor(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, draws) From normal latent values."""
        variables = self.variables_in(latent)
        effects = self.effects.total(latent, self.fixed.regression, variables)
        return self.fixed.at(variables)[:, 0] + effects


def build(data: Prepared, values: Values, *, with_covariates: bool = True) -> Graph:
    """``with_covariates`` is false where the truth is given, and its law need not be known."""
    regression = data.regression
    effects = normal_effects(data, values)
    if data.association is not None and "attenuation" in values:  # GEE2 has none
        effects = replace(effects, attenuation=values["attenuation"])
    fixed = FixedEffects(
        regression,
        values.take(data.terms),
        is_linear=regression.polynomial.is_linear,
        has_steady_slopes=regression.has_steady_slopes(data.outcome),
    )
    return Graph(
        data=data,
        fixed=fixed,
        truth=Truth.of(data, values) if with_covariates else Truth(data),
        categories=hidden_categories(data, values) if with_covariates else HiddenCategories(),
        effects=effects,
        groups=group_effects(data, values, on_truth=with_covariates),
        response=_RESPONSES[data.family.kind](data, values, effects),
        inflation=inflation(data, values),
    )


def _family_response(data: Prepared, values: Values, effects: Effects) -> Response:
    name = extra_name(data)
    extra = _NONE if name is None else values[name]
    return FamilyResponse(data.outcome, data.family, extra, effects.serial)


def _thinned_response(data: Prepared, values: Values, effects: Effects) -> Response:
    survival = values.survival("rho", data.time_unit) if extra_name(data) else _NONE
    return ThinnedResponse(data.outcome, data.family, survival, data.time_unit)


def _ordinal_response(data: Prepared, values: Values, effects: Effects) -> Response:
    assert data.outcome.readings is not None
    # Draws of a normal approximation may be out of order.
    reported = values.take(threshold_block(data).names)
    thresholds = values.form("thresholds", lambda: -pt.sort(-reported))
    errors = misclassification(data.outcome.readings, values)
    attenuation = 1.0 if effects.attenuation is None else effects.attenuation
    return OrdinalResponse(data.outcome, data.family, thresholds, errors, attenuation)


_RESPONSES = {
    "independent": _family_response,
    "thinned": _thinned_response,
    "ordinal": _ordinal_response,
}
