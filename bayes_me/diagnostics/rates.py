"""Whether anything determines a column's rates of misclassification, and the labels of its truth.

Unless validated rows or a prior rule it out, the likelihood has a mirror image in which two true
categories change places, and with them the signs of their effects. A fit stays in the image that it
starts from, so its draws alone cannot show that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_me.diagnostics.finding import Advisor, Finding
from bayes_me.estimators.estimate import Posterior, Result
from bayes_me.exceptions import IdentificationWarning, listing
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import priors_by_parameter
from bayes_me.parameters import names_of
from bayes_me.parts.misclassification.rates import rate_block
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.types import Array

#: A rate with a larger standard error is hardly known. That of a uniform one is 0.29.
_WIDE = 0.15
#: The share of a prior or a posterior that may have readings no better than chance.
_RARELY = 0.01
_DRAWS = 2000
_ADVICE = "Validate more rows, or state what is known of the rates as numbers or a tighter prior."


@dataclass(frozen=True)
class WideRates(Finding):
    """The ``names`` of one column's rates that are hardly known."""

    names: tuple[str, ...]

    def warnings(self, advisor: Advisor) -> Iterator[Warning]:
        yield IdentificationWarning(
            f"Little determines {listing(self.names)}: the standard error is above {_WIDE}, and "
            f"the correction is as uncertain. {_ADVICE}"
        )


@dataclass(frozen=True)
class LabelSwitching(Finding):
    """The ``chance`` that a column is read no better than at random, by the fit or without it."""

    column: str
    chance: float
    is_by_fit: bool

    def warnings(self, advisor: Advisor) -> Iterator[Warning]:
        source = "the fitted rates" if self.is_by_fit else "what is known apart from the model"
        yield IdentificationWarning(
            f"By {source}, there is a chance of {self.chance:.0%} that the readings of "
            f"{self.column!r} are no better than chance. The labels of its true categories "
            f"can then switch, and the signs of the effects with them. {_ADVICE}"
        )


def check_rates(data: Prepared, result: Result) -> Iterator[Finding]:
    """Find the estimated rates that are hardly known, or that leave the labels in doubt."""
    for readings in data.categorical_columns:
        names = rate_block(readings, readings.errors_possible).names
        if readings.are_rates_known or not names or not set(names) <= {*names_of(result.blocks)}:
            continue
        if not readings.rates_vary and (
            wide := tuple(x for x in names if result.estimate_of(x)[1] > _WIDE)
        ):
            yield WideRates(wide)
        share = _share_reversed(readings, _fitted_draws(result, names))
        if readings.estimated and share > 1 - _RARELY:  # the validated rows say so
            continue
        if share > _RARELY:
            yield LabelSwitching(readings.name, share, is_by_fit=True)
            continue
        shares = [_share_reversed(readings, x) for x in _other_draws(data, readings)]
        if (share := min(shares, default=0)) > _RARELY:
            yield LabelSwitching(readings.name, share, is_by_fit=False)


def _fitted_draws(result: Result, names: tuple[str, ...]) -> Array:
    """Draws of the named rates from a fit, with shape (draws, names)."""
    if isinstance(result, Posterior):
        return np.transpose([result.draws[name].ravel() for name in names])
    places = [names_of(result.blocks).index(name) for name in names]
    cov, rng = result.uncertainty.cov[np.ix_(places, places)], np.random.default_rng(0)
    return rng.multivariate_normal(
        result.values[places], np.nan_to_num(cov), _DRAWS, check_valid="ignore"
    )


def _other_draws(data: Prepared, readings: Readings) -> Iterator[Array]:
    """The (draws, names) rates from each other source that could tell the two images apart."""
    rng, specification = np.random.default_rng(0), data.specification
    if not readings.rates_vary and (readings.estimated or readings.concentration is not None):
        weight = np.ones_like(readings.rates)
        if readings.prior_counts is not None:
            weight = readings.prior_counts
        gammas = rng.gamma(weight + readings.validation_counts(), size=(_DRAWS, *weight.shape))
        yield (gammas / (gammas.sum(axis=2, keepdims=True) + 1e-300))[:, readings.errors_possible]
    if readings.priors or (readings.rates_vary and not readings.estimated):
        from bayes_me.specification.priors import draws_of

        if readings.rates_vary:
            stated = {name: x.distribution for name, x in priors_by_parameter(data).items()}
            stated |= specification.fixed
            names = rate_block(readings, readings.errors_possible).names
            yield np.transpose([draws_of(stated[name], _DRAWS, rng) for name in names])
        else:
            error = specification.errors[readings.name]
            right = [draws_of(x, _DRAWS, rng) for x in (error.specificity, error.sensitivity)]
            yield 1 - np.transpose(right)[:, readings.errors_possible.any(axis=1)]


def _share_reversed(readings: Readings, draws: Array) -> float:
    """The share of the draws in which two categories are read better with exchanged labels.

    Rates that vary are taken at the mean of their covariates.
    """
    wrong, eye = readings.errors_possible, np.eye(readings.n_levels)
    cells = np.zeros((len(draws), *eye.shape))
    if readings.rates_vary:
        from bayes_me.estimators.first_stage.rates import (
            rate_matrices,  # PyTensor is slow to import
        )

        by_cell = draws.reshape(len(draws), -1, len(readings.rate_design.names))
        cells[:, wrong] = np.minimum(by_cell @ readings.rate_design.values.mean(axis=0), 100)
        matrices = rate_matrices(cells, wrong | (eye > 0))
    else:
        cells[:, wrong] = draws
        matrices = cells + eye * (1 - cells.sum(axis=2, keepdims=True))
    right = np.diagonal(matrices, axis1=1, axis2=2)
    gain = matrices + matrices.swapaxes(1, 2) - right[:, :, None] - right[:, None]
    return float(np.mean((gain - eye >= 0).any(axis=(1, 2))))
