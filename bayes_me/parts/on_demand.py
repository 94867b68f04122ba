"""The modules that import PyTensor or PyMC, each of which is loaded when a part first uses it.

So one file can hold all of a part, graphs included, and a model is still stated and printed
without the seconds that those libraries take to import.
"""

from typing import TYPE_CHECKING

from bayes_me.backend.runtime import OnFirstUse

if TYPE_CHECKING:
    from bayes_me.backend import evaluate as evaluate
    from bayes_me.backend import program as program
    from bayes_me.layers import bridge as bridge
    from bayes_me.layers import cholesky as cholesky
    from bayes_me.layers import count_moments as count_moments
    from bayes_me.layers import drift as drift
    from bayes_me.layers import effects as effects
    from bayes_me.layers import linear as linear
    from bayes_me.layers import measurement as measurement
    from bayes_me.layers import misclassification as misclassification
    from bayes_me.layers import ordinal as ordinal
    from bayes_me.layers import ordinal_likelihood as ordinal_likelihood
    from bayes_me.layers import predictor as predictor
    from bayes_me.layers import thinning as thinning
    from bayes_me.layers import variables as variables
    from bayes_me.specification import priors as priors
    from bayes_me.specification import support as support
else:
    evaluate = OnFirstUse("bayes_me.backend.evaluate")
    program = OnFirstUse("bayes_me.backend.program")
    bridge = OnFirstUse("bayes_me.layers.bridge")
    cholesky = OnFirstUse("bayes_me.layers.cholesky")
    count_moments = OnFirstUse("bayes_me.layers.count_moments")
    drift = OnFirstUse("bayes_me.layers.drift")
    effects = OnFirstUse("bayes_me.layers.effects")
    linear = OnFirstUse("bayes_me.layers.linear")
    measurement = OnFirstUse("bayes_me.layers.measurement")
    misclassification = OnFirstUse("bayes_me.layers.misclassification")
    ordinal = OnFirstUse("bayes_me.layers.ordinal")
    ordinal_likelihood = OnFirstUse("bayes_me.layers.ordinal_likelihood")
    predictor = OnFirstUse("bayes_me.layers.predictor")
    thinning = OnFirstUse("bayes_me.layers.thinning")
    variables = OnFirstUse("bayes_me.layers.variables")
    priors = OnFirstUse("bayes_me.specification.priors")
    support = OnFirstUse("bayes_me.specification.support")
