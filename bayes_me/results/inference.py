"""The tables and predictions of a fit, read the same way under every method."""

from bayes_me.results.methods.estimates import Fitting
from bayes_me.results.methods.hypotheses import Hypotheses
from bayes_me.results.methods.latent import Latent
from bayes_me.results.methods.means import Means


class Inference(Hypotheses[Fitting], Means[Fitting], Latent[Fitting]):
    """All that a figure may ask of a fit."""
