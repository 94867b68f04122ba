"""Quick ways to evaluate a PyMC model, for tests."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

import bayes_me as bme
from bayes_me.backend.evaluate import plain_function
from bayes_me.backend.program import substituted
from tests.helpers import ignoring

PYTHON = Mode("py", None)
logging.getLogger("pymc").setLevel("ERROR")


def pymc_model(model, **options):
    with ignoring(bme.SpecificationWarning):
        return model.pymc_model(**options)


def draws_of(plain, names, count, seed=0):
    found = pm.draw([plain[name] for name in names], count, random_seed=seed, mode=PYTHON)
    return dict(zip(names, found, strict=True))


def is_latent(variable):
    return variable.name.startswith("true_") or variable.name.endswith("_effect")


def parameters(plain):
    return [variable for variable in plain.free_RVs if not is_latent(variable)]


def joint_density(plain, variables):
    """An input for each of the model's random variables, and the log-density of some of them."""
    inputs = {variable: variable.type(variable.name) for variable in plain.basic_RVs}
    total = sum(pm.logp(x, inputs[x], warn_rvs=False).sum() for x in variables)
    return inputs, substituted([total], inputs)[0]


def scores(plain, variables, draws, *, with_prior):
    """By parameter, the slope of the variables' log-density at each of the draws.

    With the prior, it is the slope on the sampler's scale for a parameter that has bounds.
    """
    inputs, total = joint_density(plain, variables)
    wanted = parameters(plain)
    slopes = pt.grad(total, [inputs[x] for x in wanted], disconnected_inputs="ignore")
    for place, variable in enumerate(wanted if with_prior else ()):
        transform, own = plain.rvs_to_transforms[variable], variable.owner.inputs
        if transform is not None:
            line = transform.forward(inputs[variable], *own).type()
            value, log_slope = transform.backward(line, *own), transform.log_jac_det(line, *own)
            slope = pt.grad(log_slope.sum(), line, known_grads={value: slopes[place]})
            there = {line: transform.forward(inputs[variable], *own)}
            slopes[place] = substituted(substituted([slope], there), inputs)[0]
    function = plain_function([*inputs.values()], slopes)
    points = zip(*(draws[variable.name] for variable in inputs), strict=True)
    found = zip(*(function(*point) for point in points), strict=True)
    return {
        x.name: np.array(own).reshape(len(own), -1) for x, own in zip(wanted, found, strict=True)
    }


def largest_z(values, errors=None):
    """The mean that is most standard errors from zero, among (draws, any) values."""
    if errors is None:
        errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert np.isfinite(values).all()
    return np.max(np.abs(values.mean(axis=0)) / (errors + 1e-9))
