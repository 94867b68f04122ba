"""Assemble a model's graphs. Sampling, maximum likelihood and prediction all start here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.dependence import SerialDesign
from bayes_me.data.prepared import Prepared
from bayes_me.layers.cholesky import SerialEffects
from bayes_me.layers.effects import Effects, SubjectEffects
from bayes_me.layers.misclassification import HiddenCategories
from bayes_me.layers.predictor import FixedEffects
from bayes_me.layers.responses import FamilyResponse, OrdinalResponse, Response, ThinnedResponse
from bayes_me.model.covariates import hidden_categories, misclassification
from bayes_me.model.names import extra_name, threshold_block
from bayes_me.model.truth import Truth
from bayes_me.model.values import Values
from bayes_me.specification.covariances import Covariance, RandomIntercept
from bayes_me.types import Array, Tensor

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
    inflation
        About how much larger the coefficients are than population-averaged ones.
    """

    data: Prepared
    fixed: FixedEffects
    truth: Truth
    categories: HiddenCategories
    effects: Effects
    response: Response
    inflation: Tensor

    @property
    def is_summed(self) -> bool:
        """Whether what is latent is summed out, as categories and nodes. Otherwise it is normal."""
        return isinstance(self.response, OrdinalResponse)

    def variables_in(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, variables, draws)"""
        shape = self.data.panel.n_rows, len(self.data.continuous), 1
        return self.truth.variables(latent.get("true_value", pt.zeros(shape)))

    def predictor(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, draws) From normal latent values."""
        return self.fixed.at(self.variables_in(latent))[:, 0] + self.effects.total(latent)


def build(data: Prepared, values: Values, *, with_covariates: bool = True) -> Graph:
    """``with_covariates`` is false where the truth is given, and its law need not be known."""
    regression = data.regression
    effects = normal_effects(data.covariance, data.serial, data.panel.subject, values)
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
        response=_RESPONSES[data.family.kind](data, values, effects),
        inflation=inflation(data, values),
    )


def normal_effects(
    covariance: Covariance, design: SerialDesign | None, subject: Array, values: Values
) -> Effects:
    """For any rows, which ``design`` and ``subject`` describe."""
    of_subject = serial = None
    if isinstance(covariance, RandomIntercept):
        root = values.root("var_subject")[None, None]
        of_subject = SubjectEffects(subject, np.ones((len(subject), 1)), root)
    if design is not None:
        garp, innovation = (values.take(block.names) for block in design.blocks)
        log_variance = pt.sum(design.by_row * innovation, axis=1)
        serial = SerialEffects.of(pt.sum(design.by_lag * garp, axis=2), log_variance, subject)
    return Effects(subject, of_subject, serial)


def inflation(data: Prepared, values: Values) -> Tensor:
    """See `Graph`. It is that of a typical subject, and needs only the effects' parameters."""
    if not ((attenuation := data.family.link.attenuation) and data.has_normal_effects):
        return 1.0
    design, n_visits = data.serial, 1
    if design is not None:
        design = replace(design, by_lag=design.typical[0], by_row=design.typical[1])
        n_visits = len(design.by_row)

    effects = normal_effects(data.covariance, design, np.zeros(n_visits, int), values)
    variance: Tensor = effects.variance()
    return values.form("inflation", lambda: pt.exp(pt.log1p(attenuation * variance).mean() / 2))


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
