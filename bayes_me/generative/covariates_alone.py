"""True covariates and their records, for a PyMC model whose response is the user's own."""

import numpy as np
import pytensor.tensor as pt

from bayes_me.generative.latent_categories import latent_states, observe_readings
from bayes_me.generative.parameters import ModelParameters
from bayes_me.generative.truths import add_true_values
from bayes_me.layers.measured import observe_records
from bayes_me.layers.variables import DataOrder, declare_dim
from bayes_me.model.priors import declare_errors
from bayes_me.parts.covariates.continuous.law import error_law, records_of
from bayes_me.parts.covariates.together import Covariates
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.types import Tensor

#: The user's model may have dimensions called ``row`` and ``covariate``, with labels of its own.
_ROWS, _COVARIATES = "true_value_row", "true_value_covariate"


def add_covariates(covariates: Covariates) -> dict[str, Tensor]:
    """Add the covariates to the current model, and return each truth in the data's order."""

    def declare_all() -> Declarations:
        declare_errors(covariates, covariates.categorical, 1.0, declare := Declarations({}, {}))
        return declare

    parameters, continuous = ModelParameters(declare_all), covariates.continuous
    values, order = (
        parameters.add(),
        DataOrder(covariates.panel.positions, covariates.panel.subject),
    )
    rows, truths = order.dim(_ROWS), {}
    standard = pt.zeros((covariates.panel.n_rows, 0, 1))
    if continuous:
        records, law = (
            records_of(continuous, covariates.record_variances),
            error_law(continuous, values),
        )
        dims = rows, declare_dim(_COVARIATES, [m.name for m in continuous])
        truth = add_true_values(continuous, records, law, parameters.first_guess(), order, dims)
        observe_records("true_value_records", records, law, truth, order, rows)
        truths = {m.name: truth[:, place] for place, m in enumerate(continuous)}
        centre, scale = (of(covariates.best, axis=0) for of in (np.nanmean, np.nanstd))
        standard = ((truth - centre) / scale)[:, :, None]
    if covariates.categorical:
        categories = covariates.hidden_categories(values)
        codes = latent_states(categories, standard, order, rows)[0]
        observe_readings(categories, codes, order, rows)
        truths |= dict(zip((c.name for c in covariates.categorical), codes, strict=True))
    return {name: order.shown(truth) for name, truth in truths.items()}
