"""PyMC's own tools on ``pymc_model()``, for every model and kind of error.

CI runs this file whole under both generations of PyMC.
"""

import networkx as nx
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors

import bayes_me as bme
from bayes_me.backend.compat import as_inference_data, groups_of, import_arviz
from bayes_me.backend.evaluate import plain_function
from bayes_me.integration.plan import is_summed
from tests.generative.cases import CASES, cohort, model_of
from tests.generative.tools import (
    draws_of,
    is_latent,
    joint_density,
    largest_z,
    parameters,
    pymc_model,
    scores,
)
from tests.helpers import quietly

QUICK = "classical", "ordinal"
#: Among the thousand or so means that the file tests, chance gives one this far out in 1% of runs.
FAR = 4.5
REWRITES = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt").optimizer


class Walk:
    def __init__(self, case):
        self.model, self.data = model_of(case), cohort()
        options = {"draws": 300, "tune": 150, "chains": 2, "checks": False}
        self.fit = quietly(
            self.model, "nuts", keep_latent=not is_summed(self.model.prepared), **options
        )
        self.plain = pymc_model(self.model)
        self.posterior = groups_of(self.fit.idata)["posterior"]
        self.thinned = self.posterior.isel(draw=slice(None, None, 5))
        self.observed = {
            x.name: self.plain.rvs_to_values[x].eval() for x in self.plain.observed_RVs
        }
        self.centre = {
            x.name: self.posterior[x.name].mean(("chain", "draw")).values
            for x in parameters(self.plain)
        }

    def idata(self, *, with_latent=True):
        kept = [x for x in self.thinned.data_vars.values() if with_latent or not is_latent(x)]
        return as_inference_data({"posterior": xr.Dataset({x.name: x for x in kept})})

    def responses(self, drawn):
        """The responses among the observed variables, with the rows that have one along the end."""
        if "response" in drawn:
            return np.asarray(drawn["response"])
        reading, truth = np.moveaxis(np.asarray(drawn["records"])[..., 0, :], -1, 0)
        has_one = self.observed["records"][:, 0].max(axis=1) >= 0
        return np.where(reading >= 0, reading, truth)[..., has_one]


def flat(values):
    values = np.asarray(values)
    return values.reshape(-1, *values.shape[2:])


def assert_alike(ours, theirs):
    """Two sets of (draws, rows) replicates have the same mean, row by row and as a whole."""
    errors = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    z = (ours.mean(axis=0) - theirs.mean(axis=0))[errors > 0] / errors[errors > 0]
    assert np.abs(z).max() < 5.5
    assert np.mean(z**2) < 2


def the_model_is_the_datas(walk):
    plain, name = walk.plain, walk.model.prepared.response.name
    assert not plain.potentials
    every = ancestors([*plain.named_vars.values()])
    drawn = {
        x for x in every if x.owner and hasattr(x.owner.op, "ndim_supp") and hasattr(x, "shape")
    }
    assert drawn == set(plain.basic_RVs)
    assert not [x for x in plain.named_vars if x.startswith(("standardised", "stated"))]
    assert {x.name for x in plain.free_RVs} <= set(walk.posterior.data_vars)
    for variable in plain.free_RVs:
        dims = plain.named_vars_to_dims.get(variable.name, ())
        assert walk.posterior[variable.name].dims[2:] == tuple(dims)
        assert all(list(plain.coords[x]) == list(walk.posterior[x].values) for x in dims)
    rows = groups_of(walk.fit.idata)["observed_data"]["row"].values
    assert walk.responses(walk.observed).tolist() == walk.data[name][rows].tolist()
    if "response" in walk.observed:
        assert list(plain.coords[plain.named_vars_to_dims["response"][0]]) == list(rows)


def arrows_run_as_the_data_arose(walk):
    graph, plain = pm.model_to_networkx(walk.plain), walk.plain
    for variable in plain.free_RVs:
        assert not nx.ancestors(graph, variable.name) & set(walk.observed)
        assert nx.descendants(graph, variable.name) & set(walk.observed)
    outcome = "response" if "response" in walk.observed else "records"
    assert graph.has_edge("coefficient", outcome)
    if "true_value" in graph:
        assert graph.has_edge("true_value", outcome)
        assert graph.has_edge("true_value", "true_value_records")


def the_fits_posterior_is_the_models(walk):
    """Over a posterior, the slope of its own log-density has a mean of zero."""
    draws = {x.name: flat(walk.posterior[x.name]) for x in walk.plain.free_RVs}
    draws |= {name: [values] * 600 for name, values in walk.observed.items()}
    for name, values in scores(walk.plain, walk.plain.basic_RVs, draws, with_prior=True).items():
        by_chain = xr.Dataset({"x": (("chain", "draw", "k"), values.reshape(2, 300, -1))})
        errors = import_arviz().mcse(as_inference_data({"posterior": by_chain}))["x"].values
        assert largest_z(values, errors) < FAR, name


def draws_follow_the_density(plain, centre):
    """Over draws at some parameters, the slope of the log-likelihood there has a mean of zero."""
    held = pm.do(plain, centre)
    draws = draws_of(held, [x.name for x in held.basic_RVs], 300)
    draws |= {name: [value] * 300 for name, value in centre.items()}
    variables = [plain[x.name] for x in held.basic_RVs]
    for name, values in scores(plain, variables, draws, with_prior=False).items():
        assert largest_z(values) < FAR, name
    return draws


def do_moves_the_response(walk):
    """One unit more of the intercept, or of every threshold, raises the responses."""
    name = "threshold" if "threshold" in walk.centre else "coefficient"
    step = (
        np.ones(len(walk.centre[name]))
        if name == "threshold"
        else np.eye(len(walk.centre[name]))[0]
    )
    means = []
    for centre in (walk.centre, walk.centre | {name: walk.centre[name] + step}):
        drawn = draws_of(pm.do(walk.plain, centre), [*walk.observed], 100)
        means.append(walk.responses(drawn).mean())
    link = walk.model.prepared.response.link
    if link.is_identity:
        assert means[1] - means[0] == pytest.approx(1)  # the seed gives both the same noise
    elif link.mean_kind == "rate":
        assert means[1] / means[0] == pytest.approx(np.e, rel=0.05)
    else:
        assert means[1] - means[0] > 0.08


def predictive_draws_are_the_fits(walk):
    options = {"model": walk.plain, "random_seed": 1, "progressbar": False}
    drawn = pm.sample_posterior_predictive(walk.idata(with_latent=False), **options)
    new = flat(walk.responses(groups_of(drawn)["posterior_predictive"]))
    observed = walk.responses(walk.observed)
    for statistic in (np.mean, lambda x, axis: np.subtract(*np.quantile(x, [0.9, 0.1], axis))):
        low, high = np.quantile(statistic(new, axis=1), [0, 1])
        assert low <= statistic(observed, axis=0) <= high
    assert np.median(new.std(axis=1)) == pytest.approx(observed.std(), rel=0.35)

    # Given every latent value, PyMC's replicates are the fit's of known subjects.
    data = walk.model.prepared
    if "subject_effect" in walk.plain.named_vars and not data.covariates.categorical:
        drawn = pm.sample_posterior_predictive(walk.idata(), **options)
        known = flat(walk.responses(groups_of(drawn)["posterior_predictive"]))
        ours = walk.fit.sample_posterior_predictive(subjects="known")["posterior_predictive"]
        assert_alike(known, flat(ours[data.response.name]))


def prior_draws_are_the_models(walk):
    theirs = groups_of(pm.sample_prior_predictive(300, model=walk.plain, random_seed=1))
    ours = groups_of(walk.model.sample_prior_predictive(300, seed=2))["prior"]
    assert set(theirs["prior_predictive"].data_vars) == set(walk.observed)
    # The law of a true category is another where a fit takes it row by row.
    differs = {"exposure", "exposure_logit"} if walk.model.prepared.is_rowwise else set()
    for name in set(ours.data_vars) - differs:
        below = theirs["prior"][name].values[0][:, None] < ours[name].values[0]
        assert np.abs(below.mean(axis=(0, 1)) - 0.5).max() < FAR * np.sqrt(1 / 6 / 300), name
        spreads = [
            np.subtract(*np.quantile(x[name][0], [0.75, 0.25], 0)) for x in (theirs["prior"], ours)
        ]
        assert np.abs(np.log(spreads[0] / spreads[1])).max() < 1, name


def densities_are_the_models(walk):
    plain, options = walk.plain, {"extend_inferencedata": False, "progressbar": False}
    theirs = pm.stats.compute_log_prior(walk.idata(), model=plain, **options)
    ours = groups_of(walk.fit.compute_log_prior())["log_prior"].sel(draw=walk.thinned["draw"])
    assert set(ours.data_vars) == {x.name for x in parameters(plain)}
    for name, values in ours.items():
        assert theirs[name].values == pytest.approx(values.values, rel=1e-6, abs=1e-6)

    loglik = pm.compute_log_likelihood(walk.idata(), model=plain, **options)
    inputs, total = joint_density(plain, plain.observed_RVs)
    function = plain_function([*inputs.values()], [total])
    point = {x.name: walk.thinned[x.name].values[1, 7] for x in plain.free_RVs}
    wanted = function(*((point | walk.observed)[x.name] for x in inputs))[0]
    assert sum(x.values[1, 7].sum() for x in loglik.values()) == pytest.approx(wanted, rel=1e-7)

    # Other data, by pm.observe, have the density that they have as values of the variables.
    other = {k: x[0] for k, x in draws_of(pm.do(plain, point), [*walk.observed], 2).items()}
    if walk.model.prepared.is_rowwise:
        with pytest.raises(bme.SpecificationError, match="no density for other readings"):
            pm.compute_log_likelihood(walk.idata(), model=pm.observe(plain, other), **options)
        return
    loglik = pm.compute_log_likelihood(walk.idata(), model=pm.observe(plain, other), **options)
    found = sum(x.values[1, 7].sum() for x in loglik.values())
    assert found == pytest.approx(function(*((point | other)[x.name] for x in inputs))[0], rel=1e-7)
    assert found != pytest.approx(wanted, abs=1e-3)


def the_rewrites_keep_the_density(plain):
    """``pm.sample`` compiles the density and its slope after PyTensor's rewrites, and some of those
    have faults that only certain graphs meet."""
    rng, start, inputs = np.random.default_rng(0), plain.initial_point(), plain.value_vars
    point = [start[x.name] + rng.uniform(-0.3, 0.3, start[x.name].shape) for x in inputs]
    slopes = pt.concatenate([x.ravel() for x in pt.grad(plain.logp(), inputs)])
    wanted = plain_function(inputs, [plain.logp(), slopes])(*point)
    outputs = [plain.logp(), plain.dlogp()]
    shared = [x for x in ancestors(outputs) if isinstance(x, SharedVariable)]
    inputs, point = [*inputs, *shared], [*point, *(x.get_value() for x in shared)]
    with pytensor.config.change_flags(on_opt_error="raise", on_shape_error="raise"):
        graph = FunctionGraph(inputs, outputs)
        REWRITES.rewrite(graph)
    found = plain_function(graph.inputs, graph.outputs)(*point)
    assert np.hstack(found) == pytest.approx(np.hstack(wanted), rel=1e-5, abs=1e-5)


def latent_categories_give_the_same_data(walk):
    latent = pymc_model(walk.model, categories="latent")
    truths = [x for x in latent.free_RVs if x.name.startswith("true_") and x.name != "true_value"]
    assert all(isinstance(x.owner.op, pm.Categorical) for x in truths)
    assert truths or not walk.model.errors.keys() & {
        x.name for x in walk.model.prepared.categorical_columns
    }
    if walk.model.prepared.is_rowwise:
        centre = {x.name: np.full(x.type.shape, 0.3) for x in parameters(latent)}
        draws_follow_the_density(
            latent,
            centre | {k: x for k, x in walk.centre.items() if k in centre and k != "exposure"},
        )
        return
    theirs = draws_follow_the_density(latent, walk.centre)
    ours = draws_of(pm.do(walk.plain, walk.centre), [*walk.observed], 300, seed=1)
    assert_alike(walk.responses(ours), theirs["response"])


@pytest.mark.parametrize(
    "case", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_pymcs_tools_give_the_right_values(case, python_backend):
    walk = Walk(case)
    the_model_is_the_datas(walk)
    arrows_run_as_the_data_arose(walk)
    the_fits_posterior_is_the_models(walk)
    if not walk.model.prepared.is_rowwise:  # which has no density for other readings
        draws_follow_the_density(walk.plain, walk.centre)
    do_moves_the_response(walk)
    predictive_draws_are_the_fits(walk)
    prior_draws_are_the_models(walk)
    densities_are_the_models(walk)
    the_rewrites_keep_the_density(walk.plain)
    if walk.model.prepared.categorical_columns:
        latent_categories_give_the_same_data(walk)
