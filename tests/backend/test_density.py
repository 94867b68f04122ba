"""Our interpreter and PyTensor's own compilation, on the model that NUTS samples."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayes_me as bme
from bayes_me.backend.compat import groups_of
from bayes_me.backend.density import BACKENDS, Compiled, Interpreted
from bayes_me.backend.space import Space
from bayes_me.estimators.nuts.pilot import run_pilot
from bayes_me.integration.target import target_of
from tests.helpers import glmm, ignoring, noisy_panel, short_nuts

MODELS = {
    "glmm": lambda **changes: bme.studies.simulate_glmm(30, 3, seed=0).model(**changes),
    "thresholds": lambda: MODELS["glmm"](fixed={"innovation[Intercept]": 2.0}),
    "gaussian": lambda: bme.studies.simulate_glmm(40, 3, family="gaussian", seed=0).model(),
    "counts": lambda: bme.studies.simulate_counts(30, seed=0).model(),
    "ordinal": lambda: bme.studies.simulate_ordinal(60, seed=0).model(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("python_backend")
def test_the_log_density_and_its_gradient_agree(name):
    pilot = run_pilot(target_of(MODELS[name]().prepared))
    stock = replace(pilot, density=Compiled(pilot.density.space, pilot.density.rules))
    for point in np.random.default_rng(0).normal(size=(2, pilot.size)):
        ours, theirs = (np.r_[x.whitened_density()(point)] for x in (pilot, stock))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["counts", "ordinal"])
def test_the_sampled_model_holds_the_likelihood(name):
    model = MODELS[name]().pymc_model(as_sampled=True)
    assert [x.name for x in model.potentials + model.observed_RVs] in (["likelihood"], ["records"])


@pytest.mark.long  # PyTensor takes minutes to compile each
@pytest.mark.parametrize("name", ["glmm", "counts", "ordinal"])
def test_the_posteriors_agree(name):
    model, options = MODELS[name](), {"draws": 400, "keep_latent": name == "glmm"}
    with ignoring(bme.IdentificationWarning, bme.SpecificationWarning):
        ours, stock = (
            short_nuts(model, **options),
            short_nuts(model, backend="pytensor", seed=2, **options),
        )
    assert stock.details["backend"] == "pytensor"
    assert stock.idata["posterior"].sizes == ours.idata["posterior"].sizes
    a, b = ours.summary(), stock.summary()
    assert ((a["estimate"] - b["estimate"]) / np.hypot(a["mcse"], b["mcse"])).abs().max() < 4


@pytest.mark.slow
@pytest.mark.usefixtures("python_backend")
def test_a_fit_by_the_other_backend_has_the_same_draws():
    """The densities agree to rounding, so a short run with one seed goes the same way."""
    model = glmm(noisy_panel(20), "y ~ z")
    options = {"draws": 10, "tune": 10, "chains": 1, "max_treedepth": 2, "keep_latent": True}
    with ignoring(bme.IdentificationWarning):
        ours, stock = (short_nuts(model, backend=name, **options) for name in BACKENDS)
    xr.testing.assert_allclose(*(groups_of(x.idata)["posterior"] for x in (ours, stock)), atol=1e-5)


def test_a_stray_random_variable_is_not_taken_for_a_constant():
    with pm.Model() as model:
        pm.Potential("stray", pm.Normal("x") * pm.Normal.dist())
    with pytest.raises(RuntimeError, match="not the model's"):
        Interpreted(Space(model))


def test_other_methods_and_backends_are_refused_by_name():
    model = MODELS["counts"]()
    with pytest.raises(bme.SpecificationError, match="option of gql 'backend'"):
        model.fit("gql", backend="pytensor")
    with pytest.raises(bme.SpecificationError, match="backend 'jax'"):
        model.fit(backend="jax")
