"""Draws of all latent values together: one set at each point, with independent subjects.

The summaries give every subject the same random numbers, so that a row's answer does not depend on
which others are asked about. Draws that are to be added up over the rows must not.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_me.integration.conditional import Sampled
from bayes_me.integration.given_readings import as_uniform, draws_needed, unconditional
from bayes_me.integration.integrators import BySampling, BySummation, Integrator
from bayes_me.integration.summation import Summation
from bayes_me.model.build import Graph
from bayes_me.model.mixture import Mixture
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class JointLatent:
    """The graphs of the ``latent`` values by name, and a way to draw what follows from them.

    ``sample(quantities, subject, points, rng)`` is as `Conditional.sample_jointly`.
    """

    latent: Mapping[str, Tensor]
    sample: Callable[[Tensor, Array, Array, np.random.Generator], Sampled]


def given_all(integrator: Integrator, graph: Graph) -> JointLatent:
    """The latent values of a graph's subjects, given all their data."""
    if isinstance(integrator, BySummation):
        return _by_summation(integrator, graph)
    assert isinstance(integrator, BySampling)
    conditional = integrator.conditional(graph, with_latent=True)
    return JointLatent(conditional.latent, conditional.sample_jointly)


def given_readings(graph: Graph, values: FittedValues) -> JointLatent:
    """The latent values of a graph's subjects, given the covariates' records alone."""
    owner, latent = unconditional(graph, noise := pt.dmatrix())
    return _from_normals(latent, values, noise, (len(owner), draws_needed(graph, 1)))


def _by_summation(integrator: BySummation, graph: Graph) -> JointLatent:
    """Draw each subject's node of the bridge intercept, and then its path of true categories."""
    panel, noise, latent = graph.data.panel, pt.dmatrix(), {}
    uniform, variables = as_uniform(noise), graph.variables_in({})
    predictor = graph.typical(variables)
    if graph.effects.attenuation is not None:
        summation = Summation(graph, integrator.n_nodes)
        chances = summation.states_and_nodes()[np.flatnonzero(panel.is_first)].sum(axis=1)
        is_passed = chances.cumsum(axis=1)[:, :-1, None] < uniform[panel.n_rows :, None]
        effect = graph.effects.attenuation * summation.nodes[is_passed.sum(axis=1)]
        latent["subject_effect"], predictor = effect[:, None], predictor + effect[panel.subject]
    if graph.categories.errors:
        responses, of_rows = graph.responses(variables), uniform[: panel.n_rows]
        assert isinstance(responses, Mixture)
        latent["true_state"] = responses.states(predictor + pt.zeros_like(of_rows), of_rows)
    return _from_normals(latent, integrator.values, noise, (panel.n_rows + panel.n_subjects, 1))


def _from_normals(
    latent: Mapping[str, Tensor], values: FittedValues, noise: Tensor, shape: tuple[int, int]
) -> JointLatent:
    """Latent values whose first column has their very law, if the noise is standard normal."""

    def sample(quantities: Tensor, _: Array, points: Array, rng: np.random.Generator) -> Sampled:
        function = values.function([quantities], noise)
        return Sampled.of(lambda x: [function(x, rng.normal(size=shape))[0][:, 0]], points)

    return JointLatent(latent, sample)
