"""What a fit that takes misclassified covariates row by row cannot offer."""

from bayes_me.exceptions import SpecificationWarning


def no_aic(which: str) -> Warning:
    """The warning for asking the AIC of a pseudo-likelihood. ``which`` names the fit."""
    return SpecificationWarning(
        f"{which} takes its misclassified covariates row by row, which is a pseudo-likelihood and "
        "has no AIC: the number of parameters is not its penalty. Do not choose a model by it. "
        "Test the terms in question with fit.test(), or state the models with likelihood='joint'."
    )
