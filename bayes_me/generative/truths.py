"""The true continuous covariates of a PyMC model, and other studies' records of the errors."""

from collections.abc import Sequence

from bayes_me.backend.evaluate import plain_function
from bayes_me.layers.measured import ErrorGuess, true_values
from bayes_me.layers.measurement import ErrorLaw, Records
from bayes_me.layers.variables import DataOrder, Dims
from bayes_me.parts.covariates.continuous import priors as continuous_priors
from bayes_me.parts.covariates.continuous.base import ContinuousCovariate
from bayes_me.parts.covariates.continuous.law import error_law
from bayes_me.parts.misclassification import priors as rate_priors
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Tensor


def add_true_values(
    covariates: Sequence[ContinuousCovariate],
    records: Records,
    law: ErrorLaw,
    start: Values,
    order: DataOrder,
    dims: Dims,
) -> Tensor:
    """Add ``true_value`` to the current model, and return it on the sorted rows. ``start`` has a
    first guess of the parameters."""
    first = error_law(covariates, start)
    guess = ErrorGuess(*plain_function([], [first.error_sd, first.slope, first.shift])())
    return true_values("true_value", records, law, guess, order, dims)


def observe_other_studies(
    continuous: Sequence[ContinuousCovariate], categorical: Sequence[Readings], values: Values
) -> None:
    """Add the records of each ``validation=`` to the current model."""
    declare = Declarations({}, {}, values=values)
    for covariate in continuous:
        continuous_priors.observe_other_study(covariate, declare)
    for readings in categorical:
        rate_priors.observe_other_study(readings, declare)
