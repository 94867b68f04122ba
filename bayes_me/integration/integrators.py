"""What a fit's graphs say once their latent values are integrated out, in either of two ways."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt

from bayes_me.integration.conditional import KEPT, Conditional, Sampled
from bayes_me.integration.given_readings import categories_loglik, draws_needed, unconditional
from bayes_me.integration.own_values import OwnNoise
from bayes_me.integration.plan import is_summed, plan_of
from bayes_me.integration.subjects import complete_data
from bayes_me.integration.summation import NODES, Summation
from bayes_me.layers.ordinal import category_probabilities
from bayes_me.layers.ordinal_kernels import emission_kernel
from bayes_me.layers.ordinal_likelihood import draw_category, draw_states
from bayes_me.model.build import Graph, in_true_state
from bayes_me.model.mixture import Mixture
from bayes_me.model.to_predict import Targets
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.types import Array, Tensor

#: A rule is fine enough if the next moves no subject's log-likelihood by more than this.
_ACCURACY, _FEWEST_NODES = 1e-3, 33


class Integrator(ABC):
    """A *point* is a vector of the ``values``, and ``centre`` a typical one.

    How finely to integrate is settled on ``graph``, that of all fitted rows, so it does not depend
    on which rows are asked about.
    """

    def __init__(self, graph: Graph, values: FittedValues, centre: Array) -> None:
        self.graph, self.values, self.centre = graph, values, centre

    @abstractmethod
    def means(self, graph: Graph, targets: Targets) -> Callable[[Array, int], Sampled]:
        """A function from points and a seed to the targets' means, given their subjects' data.

        There are rows x categories means. If events carry over, the chances of
        `ResponseLaw.carried` follow.
        """

    @abstractmethod
    def logliks(self, points: Array) -> tuple[Array, Array]:
        """The log-likelihoods of the responses given the readings, and of the readings, each with
        shape (points, subjects).
        """

    @abstractmethod
    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        """New responses for subjects with the fitted ones' readings, with shape
        (points, responses).
        """

    @abstractmethod
    def replicate_known(self, points: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """New responses of the fitted subjects, with shape (points, responses), and the number of
        subjects whose draws are rough.

        At each point, a subject's effects and true covariates are drawn given all its data. Serial
        effects are new: they are a row's own noise, and without a residual they are all of it.
        """


def integrator_of(graph: Graph, values: FittedValues, centre: Array) -> Integrator:
    """The integrator that follows the graph's plan."""
    return (BySummation if is_summed(graph.data) else BySampling)(graph, values, centre)


def means_at(graph: Graph, targets: Targets, latent: Mapping[str, Tensor]) -> list[Tensor]:
    """The targets' means at these latent values, as `ResponseLaw.carried` returns them, each with
    shape (rows x categories, draws).
    """
    rows, truth = targets.rows, graph.variables_in(latent)
    of_targets = truth[rows] if targets.truth is None else targets.truth[:, :, None]
    effects = pt.zeros_like(truth[rows].sum(axis=1))
    effects += graph.effects.total(latent, targets.regression, of_targets, rows)
    if "true_state" in latent:
        effects += pt.zeros_like(latent["true_state"][rows])
    fixed = in_true_state(graph.fixed.of(targets.regression), of_targets, latent, rows)
    mean = graph.response.mean(fixed + effects).swapaxes(1, 2)
    mean = mean.reshape((len(rows) * graph.data.response.n_means, mean.shape[2]))
    return graph.response.carried(mean, graph.predictor(latent), rows)


class BySampling(Integrator):
    """An integrator that samples normal latent values, with any true categories."""

    def conditional(self, graph: Graph, *, with_latent: bool) -> Conditional:
        return Conditional(graph, self.values, self.centre, with_latent, self._by_thresholds)

    @cached_property
    def _by_thresholds(self) -> bool:
        if not (plan := plan_of(self.graph)).may_use_thresholds:
            return False
        superseded = complete_data(self.graph, plan).tuning.superseded
        return bool(self.values.function([superseded])(self.centre)[0])

    def means(self, graph: Graph, targets: Targets) -> Callable[[Array, int], Sampled]:
        conditional = self.conditional(graph, with_latent=True)
        outputs = means_at(graph, targets, conditional.latent)
        subjects = graph.data.panel.subject[targets.rows].repeat(graph.data.response.n_means)
        subjects = np.tile(subjects, len(outputs))
        return partial(conditional.sample, pt.concatenate(outputs), subjects)

    def logliks(self, points: Array) -> tuple[Array, Array]:
        conditional = self.conditional(self.graph, with_latent=False)
        of_records = self.graph.truth.given_records.logp + categories_loglik(self.graph)
        joint, readings = conditional.logliks(points, of_records)
        return joint - readings, readings

    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        response, noise = self.graph.response, pt.dmatrix()
        owner, latent = unconditional(self.graph, noise)
        predictor = response.observed.on_used_rows(self.graph.predictor(latent))[:, 0]
        function = self.values.function([predictor, *response.parameters], noise)
        shape = len(owner), draws_needed(self.graph, 1)
        draws = (function(point, rng.normal(size=shape)) for point in points)
        return np.array([response.draw(rng, *arguments) for arguments in draws])

    def replicate_known(self, points: Array, rng: np.random.Generator) -> tuple[Array, int]:
        graph, response = self.graph, self.graph.response
        plan = plan_of(graph, with_latent=True)
        complete = complete_data(graph, plan)
        if self._by_thresholds and complete.tuning.successor is not None:
            complete = complete.tuning.successor()
        own = OwnNoise(complete, self.values, self.centre, is_exact=plan.has_exact_proposals)
        latent, innovations = dict(complete.latent.named), pt.dmatrix()
        if graph.effects.serial is not None:
            latent["row_effect"] = graph.effects.serial.colour(innovations)
        predictor = response.observed.on_used_rows(graph.predictor(latent))[:, 0]
        inputs = innovations, complete.noise, *complete.tuning.inputs
        function, draws = self.values.function([predictor, *response.parameters], *inputs), []
        for point in points:
            fresh = rng.normal(size=(graph.data.panel.n_rows, 1))
            arguments = function(point, fresh, own.draw(point, rng), *own.tuning)
            draws.append(response.draw(rng, *arguments))
        return np.array(draws), own.n_poor


class BySummation(Integrator):
    """An integrator that sums out true categories and a bridge intercept."""

    @cached_property
    def n_nodes(self) -> int:
        before = None
        for n_nodes in (n for n in NODES if n >= _FEWEST_NODES):
            function = self.values.function([Summation(self.graph, n_nodes, shared=True).loglik])
            loglik = function(self.centre)[0]
            if before is not None and np.abs(loglik - before[1]).max() < _ACCURACY:
                return int(before[0])
            before = n_nodes, loglik
        return NODES[-1]

    def means(self, graph: Graph, targets: Targets) -> Callable[[Array, int], Sampled]:
        assert graph.response.cumulative_logits is not None
        summation, each = Summation(graph, self.n_nodes), np.arange(len(targets.rows))
        joint = summation.states_and_nodes()[targets.rows]
        joint = joint if targets.truth is None else joint.sum(axis=1, keepdims=True)
        logits = graph.response.cumulative_logits.of(
            graph.fixed.of(targets.regression).by_state(each)
        )
        # The kernel sums probabilities against a record's evidence, so its slope in that evidence
        # is the probabilities themselves, weighted by the joint law.
        evidence = pt.ones((len(each), graph.data.response.n_means))
        emission = emission_kernel(logits, summation.nodes, evidence)
        mean = pt.grad(None, evidence, known_grads={emission: joint})

        # Evenly spread draws of each row's state and node, from their joint law.
        marks, cumulative = pt.dvector(), joint.reshape((len(each), -1)).cumsum(axis=1)
        drawn = pt.sum(cumulative[:, None, :-1] < marks[:, None], axis=2)
        state, node = drawn // len(summation.weights), drawn % len(summation.weights)
        at_draws = logits[each[:, None], state] + summation.nodes[node][:, :, None]
        function = self.values.function([mean, category_probabilities(at_draws)], marks)

        def sample(points: Array, seed: int) -> Sampled:
            offsets = np.random.default_rng(seed).random((len(points), 1))
            means, draws = zip(
                *map(function, points, (np.arange(KEPT) + offsets) / KEPT), strict=True
            )
            flat = np.swapaxes(draws, 1, 2).reshape(len(points) * KEPT, -1)
            return Sampled(np.mean(means, axis=0).ravel(), flat)

        return sample

    def logliks(self, points: Array) -> tuple[Array, Array]:
        found = Summation(self.graph, self.n_nodes, shared=True)
        function = self.values.function([found.loglik - found.readings, found.readings])
        responses, readings = map(np.array, zip(*map(function, points), strict=True))
        return responses, readings

    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        graph, found = self.graph, Summation(self.graph, self.n_nodes)
        rows, subject = graph.data.response.rows, graph.data.response.subject
        attenuation = graph.effects.attenuation
        shifts = found.nodes if attenuation is None else attenuation * found.nodes
        outputs = [graph.fixed.by_state(rows), shifts, found.transitions()]
        function, draws = self.values.function([*outputs, *graph.response.parameters]), []
        for by_state, shift, transition, *parameters in map(function, points):
            state = draw_states(rng, transition, found.bounds)[rows]
            intercept = rng.choice(shift, len(found.bounds) - 1, p=found.weights)[subject]
            predictor = by_state[np.arange(len(rows)), state] + intercept
            draws.append(graph.response.draw(rng, predictor, *parameters))
        return np.array(draws)

    def replicate_known(self, points: Array, rng: np.random.Generator) -> tuple[Array, int]:
        graph, found = self.graph, Summation(self.graph, self.n_nodes)
        panel, attenuation = graph.data.panel, graph.effects.attenuation
        of_nodes = found.states_and_nodes()[found.bounds[:-1]].sum(axis=1)
        shifts = found.nodes if attenuation is None else attenuation * found.nodes
        chances = self.values.function([of_nodes, shifts])

        # The subject's intercept is drawn first, and then its path of states given that.
        intercept, uniform, variables = pt.dmatrix(), pt.dmatrix(), graph.variables_in({})
        latent = {}
        if graph.categories.errors:
            mixture = graph.responses(variables)
            assert isinstance(mixture, Mixture)
            latent["true_state"] = mixture.states(graph.typical(variables) + intercept, uniform)
        predictor = in_true_state(graph.fixed, variables, latent) + intercept
        outputs = [graph.response.observed.on_used_rows(predictor)[:, 0]]
        function = self.values.function([*outputs, *graph.response.parameters], intercept, uniform)
        draws = []
        for point in points:
            of_each, shift = chances(point)
            drawn = shift[draw_category(rng, of_each)][panel.subject, None]
            arguments = function(point, drawn, rng.random(drawn.shape))
            draws.append(graph.response.draw(rng, *arguments))
        return np.array(draws), 0
