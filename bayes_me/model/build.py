"""Assemble a model's graphs. Sampling, maximum likelihood and prediction all start here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_me.layers.effects import GroupEffects, LatentEffects, no_effects
from bayes_me.layers.predictor import FixedEffects
from bayes_me.model.mixture import Mixture, in_states
from bayes_me.model.prepared import Prepared
from bayes_me.model.truth import Truth
from bayes_me.parts.covariates.continuous.law import truth_root
from bayes_me.parts.covariates.misclassified.law import HiddenCategories
from bayes_me.parts.covariates.misclassified.states import rough_chances
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.joint import JointLaw
from bayes_me.parts.responses.law import ResponseLaw
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Graph:
    """True covariates, effects and a response, at some values of the parameters.

    Latent values go by name, with a last axis for draws: ``true_value`` (rows, p, draws),
    ``true_state`` (rows, draws), and those of `LatentEffects`.

    Attributes
    ----------
    truth, categories
        The layers of the continuous covariates, and of the misclassified ones.
    groups
        The laws of the effects of groups beyond the subject. The other parts leave those out, and
        so are of use only once they are `given`. The subjects are then independent.
    inflation
        About how much larger the coefficients are than if a subject's effects were averaged out.
    inputs
        Any tensors that stand for data, with their present values.
    """

    data: Prepared
    fixed: FixedEffects
    truth: Truth
    categories: HiddenCategories
    effects: LatentEffects
    groups: tuple[GroupEffects, ...]
    response: ResponseLaw
    inflation: Tensor
    inputs: Mapping[Tensor, Array] = field(default_factory=dict)

    @property
    def is_mixed(self) -> bool:
        """Whether its `responses` are a `Mixture`, which allows none of a response's shortcuts."""
        return bool(self.categories.errors) or self.response.origin is not None

    @property
    def is_normal(self) -> bool:
        """Whether the responses are normal, given the normal latent values."""
        return self.response.normal_variance is not None and not self.is_mixed

    @property
    def is_linear(self) -> bool:
        """Whether a subject's normal latent values act through one linear sum for each row."""
        has_both = bool(self.categories.errors and self.data.covariates.continuous)
        is_bent = self.effects.reads_truth or self.effects.attenuation is not None or has_both
        return self.fixed.is_linear and not is_bent

    def given(self, effects: Sequence[Tensor | None], *, with_unseen: bool = False) -> "Graph":
        """The graph given each group's effects, which have shape (levels, size).

        ``with_unseen`` allows for rows at a level that the fit has not seen, whose effects are then
        latent values of the row's subject. A group whose effects are None has only such rows.
        """
        known, of_subject = {}, self.effects.of_subject
        for place, (group, values) in enumerate(zip(self.groups, effects, strict=True)):
            own = group.on_response
            if values is not None:
                known[place] = own.columns, values[:, : own.size]
            if with_unseen:
                own = own if values is not None else own.as_own()
                of_subject = own if of_subject is None else of_subject.plus(own)
        return replace(
            self,
            fixed=replace(self.fixed, of_groups=known),
            truth=self.truth.given(self.groups, effects, with_unseen=with_unseen),
            effects=replace(self.effects, of_subject=of_subject),
            groups=(),
        )

    def variables_in(self, latent: Mapping[str, Tensor]) -> Tensor:
        """The true covariates in ``latent`` and their history terms, with shape
        (rows, variables, draws).
        """
        shape = self.data.panel.n_rows, len(self.data.covariates.continuous), 1
        return self.truth.variables(latent.get("true_value", pt.zeros(shape)))

    def predictor(self, latent: Mapping[str, Tensor]) -> Tensor:
        """The response's predictor, from all latent values, with shape (rows, draws)."""
        variables = self.variables_in(latent)
        effects = self.effects.total(latent, self.fixed.regression, variables)
        return in_true_state(self.fixed, variables, latent) + effects

    def by_state(self, latent: Mapping[str, Tensor]) -> Tensor:
        """The predictor in each state, from the normal latent values, with shape
        (rows, states, draws). Any effect that ``latent`` lacks is left out."""
        variables = self.variables_in(latent)
        by_state = self.fixed.at(variables)
        if self.categories.errors:
            by_state += self._controls[:, None]
        effects = (
            self.effects if "subject_effect" in latent else replace(self.effects, of_subject=None)
        )
        return (
            by_state
            + pt.atleast_2d(effects.total(latent, self.fixed.regression, variables))[:, None]
        )

    def typical(self, variables: Tensor) -> Tensor:
        """The fixed part of the predictor that `responses` take, with shape (rows, draws).

        It is roughly that of the row's true state, with any intercept. What the data say of it then
        changes little with the parameters, so one change of variables serves for all of them.
        """
        by_state = self.fixed.at(variables)
        typical = by_state[:, 0]
        if self.categories.errors:
            typical = pt.sum(by_state * self._rough_chances[:, :, None], axis=1) + self._controls
        return typical if self.response.origin is None else typical + self.response.origin

    def responses(self, variables: Tensor) -> ResponseLaw | Mixture:
        """The responses' law at these variables, with any true categories summed out.

        The variables have shape (rows, variables, draws).
        """
        if not self.is_mixed:
            return self.response
        if not self.categories.errors:
            each = np.ones((self.data.panel.n_rows, 1, 1))
            return Mixture(
                self.response, -each * pt.as_tensor(self.response.origin), each[..., None], 1
            )
        regression = self.fixed.regression
        # Without a product of the two kinds, the states differ alike at any true values.
        at = variables
        if not regression.has_slopes_by_state:
            at = pt.as_tensor(self.data.recorded_variables[:, :, None])
        shifts = self.fixed.at(at) + (self._controls - self.typical(at))[:, None]
        return Mixture(self.response, shifts, self.moves(variables), regression.n_states)

    def moves(self, variables: Tensor) -> Tensor:
        """The hidden chain's transition probabilities, times the chance of each row's records, for
        the forward algorithm of `chain`.
        """
        return self.categories.moves(self.fixed.regression.polynomial.standardised(variables))

    @cached_property
    def _rough_chances(self) -> Array:
        return rough_chances(self.data.panel, self.data.covariates.categorical)

    @cached_property
    def _controls(self) -> Tensor:
        """What the `Controls` add to the predictor, with shape (rows, 1).

        They may depend on the records, but not on what is latent.
        """
        rows = np.arange(self.data.panel.n_rows)
        expected = self.truth.variables(self.truth.given_records.mean[:, :, None])
        standard = self.fixed.regression.polynomial.standardised(expected)
        return self.categories.controlled(rows, rows, standard)[:, None]


def in_true_state(
    fixed: FixedEffects,
    variables: Tensor,
    latent: Mapping[str, Tensor],
    rows: Array | slice = slice(None),
) -> Tensor:
    """The fixed effects of some ``rows`` in the states that ``latent`` has, with shape
    (rows, draws).
    """
    by_state, n_states = fixed.at(variables), fixed.regression.n_states
    if n_states == 1:
        return by_state[:, 0]
    return in_states(by_state, latent["true_state"][rows], n_states)


def build(data: Prepared, values: Values, *, with_covariates: bool = True) -> Graph:
    """The graphs of a model's parts at these values of its parameters.

    ``with_covariates`` is false where the truth is given, and its law need not be known.
    """
    regression, response = data.regression, data.response
    effects = data.effects.of_subjects(response, regression, values)
    fixed = FixedEffects(
        regression,
        values.take(data.terms),
        is_linear=regression.polynomial.is_linear,
        has_steady_slopes=regression.has_steady_slopes(response.used, response.subject),
    )
    first, *others = (each.law(values, effects) for each in data.responses)
    return Graph(
        data=data,
        fixed=fixed,
        truth=Truth.of(data, values) if with_covariates else Truth(data),
        categories=data.covariates.hidden_categories(values)
        if with_covariates
        else HiddenCategories(),
        effects=effects,
        groups=group_effects(data, values, on_truth=with_covariates),
        response=JointLaw(first, *others) if others else first,
        inflation=data.effects.inflation(response.link, values),
    )


def group_effects(
    data: Prepared, values: Values, *, on_response: bool = True, on_truth: bool = True
) -> tuple[GroupEffects, ...]:
    """The laws of the effects that each group beyond the subject has on the response and on the
    true covariates. Either may be left out, with its parameters."""
    found, continuous = [], data.covariates.continuous
    for place, group in enumerate(data.effects.random.groups):
        own = group.graph(place, data.regression, values) if on_response else no_effects()
        members = np.flatnonzero([on_truth and group.name in m.exposure.groups for m in continuous])
        root = pt.as_tensor(np.eye(0))
        if size := len(members):
            root = pt.specify_shape(
                truth_root(continuous, group.name, values)[members], (size, size)
            )
        found.append(GroupEffects(group.name, len(group.labels), own, members, root))
    return tuple(found)
