"""After a fit of a model with a linear predictor."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.exceptions import ConvergenceWarning, SpecificationError, counted, emit
from bayes_me.frequentist.mcem import McemOptions, fit_mcem
from bayes_me.models.declarations import Declarations
from bayes_me.models.errors.checks import require_admissible
from bayes_me.models.errors.law import declare_law, records_of
from bayes_me.models.errors.names import error_blocks
from bayes_me.models.errors.new_readings import unread
from bayes_me.models.mixed.averaging import Spread, average_mean, unconditional
from bayes_me.models.mixed.conditional import PROPOSED, Conditional, has_walls
from bayes_me.models.mixed.data import Regression
from bayes_me.models.mixed.prediction import Prediction, laid_out
from bayes_me.models.mixed.stack import Stack
from bayes_me.models.values import Values
from bayes_me.panel.contrasts import STEP, contrasts
from bayes_me.panel.timeline import timelines
from bayes_me.parameters import kinds_of, names_of
from bayes_me.results.derived import CORE_COLUMNS, Derived
from bayes_me.results.parameters import Approximated
from bayes_me.results.postfit import PostFit, Request
from bayes_me.target import CompleteData, Target

if TYPE_CHECKING:
    from bayes_me.models.mixed.model import MixedModel

#: With fewer effective proposals than this, the draws lean towards the proposals.
_LEAST_EFFECTIVE = 4


class MixedPostFit(PostFit):
    model: "MixedModel"

    def _remaining(self) -> Approximated | None:
        """GQL has no model of the true covariates. The readings alone determine it."""
        model, known = self.model, self.parameters
        blocks = tuple(error_blocks(model._data.covariates))
        if set(names_of(blocks)) <= set(known.names):
            return None
        require_admissible(model._stated_covariates)
        declare = Declarations({}, model._fixed, for_maximum=True)
        with pm.Model() as readings:
            law = declare_law(model._data.covariates, model._errors, declare)
            declare.report_all(blocks)
        loglik = records_of(model._data.covariates).condition(law).logp[:, None]
        complete = CompleteData(loglik, pt.dmatrix(), np.empty(0, dtype=int))
        target = Target(readings, blocks, declare.start, complete=complete)
        found = fit_mcem(target, McemOptions(), seed=0, progress=False)
        for warning in found.warnings:
            if isinstance(warning, ConvergenceWarning):
                emit(ConvergenceWarning(f"For the law of the true covariates: {warning}"))
        return Approximated(names_of(blocks), kinds_of(blocks), found.values, found.uncertainty)

    def predict(self, data: Any, request: Request) -> pd.DataFrame:
        return Prediction(self, data, request).table()

    def true_values(self, request: Request) -> pd.DataFrame:
        data, rows = self.model._data, self.model._fitted.rows()
        if not (names := [m.name for m in data.covariates]):
            raise SpecificationError("This model has no error-prone column. Give it errors=.")
        self.warn_if_undetermined("the true values have no interval")
        values, points = (
            Values(self.complete.names),
            self.complete.sample(request.draws, request.seed),
        )
        found = np.empty((len(rows), len(names), len(CORE_COLUMNS)))
        added = [unread(m, rows) for m in data.covariates]
        for timeline in timelines(data.panel, rows, stand_ins=False):
            stack = self.model._stack_at(values, *laid_out(self.model, timeline, rows, added))
            conditional = self.conditional(stack, values, with_latent=True)
            truth = conditional.latent["true_value"][timeline.target]
            subject = timeline.sequence[timeline.target].repeat(len(names))
            flat = truth.reshape((len(subject), -1))
            mean, draws = self.sample(conditional, flat, subject, points, request.seed)
            found[timeline.chosen] = self.table(mean, draws, request.level).reshape(
                -1, *found.shape[1:]
            )
        for position, given in enumerate(data.covariates):  # exactly, without the layer's floor
            exact = ~np.isnan(truth := given.known_truth)
            found[exact, position] = truth[exact, None] * [1, 0, 1, 1]
        columns = pd.MultiIndex.from_product([names, CORE_COLUMNS])
        table = pd.DataFrame(found.reshape(len(rows), -1), data.panel.frame.index, columns)
        in_order = np.argsort(rows.positions)
        return table.iloc[in_order[~data.panel.is_placeholder[in_order]]]

    def marginal_effects(self) -> Derived:
        data, link = self.model._data, self.model._outcome.link
        values, rows = Values(self.parameters.names), np.flatnonzero(data.used)
        spread = Spread.of(self.model._stack_at(values, replace(data, covariates=())), rows)
        if data.covariates:
            law = Spread.of(self._stack[0], rows)
            mean, cov = self._stack[1].function([law.mean, law.cov])(self.complete.centre)
            spread = replace(spread, mean=pt.as_tensor(mean), cov=pt.as_tensor(cov))
        coefficients = values.take(data.design.names)
        names, effects = [], []
        for name, width, ends in self._changes(spread):
            low, high = (average_mean(link, at, coefficients, law) for at, law in ends)
            names.append(name)
            effects.append(pt.mean((high - low) / width))
        if not names:
            raise SpecificationError("The formula has no covariate, so there is no effect.")
        function = values.function([pt.stack(effects)])
        most = None if link == "identity" else Request.draws
        return Derived(pd.Index(names, name="term"), lambda x: function(x)[0], most_draws=most)

    def _changes(
        self, spread: Spread
    ) -> Iterator[tuple[str, Any, list[tuple[Regression, Spread]]]]:
        """Each effect's name and width, and what holds at its two ends."""
        data = self.model._data
        uncertain, frame = [m.name for m in data.covariates], data.panel.frame[data.used]
        for name in data.design.terms.columns:
            if name in uncertain:
                step = STEP * data.polynomial.scale * (np.array(uncertain) == name)
                ends = [replace(spread, mean=spread.mean + sign * step) for sign in (-1, 1)]
                yield name, 2 * step.sum(), [(data.regression, end) for end in ends]
                continue
            for change in contrasts(data.design.terms, frame, name):
                both = [
                    data.regression_for(x, with_offset=False) for x in (change.low, change.high)
                ]
                yield change.name, change.width, [(at, spread) for at in both]

    def logliks(self, points: Array) -> tuple[Array, Array]:
        stack, values = self._stack
        conditional = self.conditional(stack, values, with_latent=False)
        joint, readings = conditional.logliks(points, stack.true_values()[0].logp)
        return joint - readings, readings

    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        (stack, values), noise = self._stack, pt.dmatrix()
        owner, latent = unconditional(stack, noise)
        predictor = stack.data.on_used_rows(stack.predictor(latent))[:, 0]
        function = values.function([predictor, stack.response.parameter], noise)
        draws = (function(point, rng.normal(size=(len(owner), 1))) for point in points)
        return np.array([stack.response.draw(linear, extra, rng) for linear, extra in draws])

    def conditional(self, stack: Stack, values: Values, *, with_latent: bool) -> Conditional:
        centre = self.complete.centre
        return Conditional(
            stack, values, centre, with_latent=with_latent, has_walls=self._has_walls
        )

    def sample(
        self, conditional: Conditional, graph: Tensor, subject: Array, points: Array, seed: int
    ) -> tuple[Array, Array]:
        """The estimate and the draws. A frequentist fit's estimate is that at its own."""
        found = conditional.sample(graph, subject, points, seed)
        if (poor := PROPOSED * conditional.efficiency < _LEAST_EFFECTIVE).any():
            emit(
                ConvergenceWarning(
                    f"The latent values of {counted(int(poor.sum()), 'subject')} are far from "
                    "normal, so their estimates are rough. NUTS with keep_latent=True draws them."
                )
            )
        if not isinstance(self.complete, Approximated):
            return found.mean, found.draws
        at_centre = np.tile(self.complete.centre, (100, 1))
        return conditional.sample(graph, subject, at_centre, seed).mean, found.draws

    @cached_property
    def _stack(self) -> tuple[Stack, Values]:
        values = Values(self.complete.names)
        return self.model._stack_at(values, self.model._data), values

    @cached_property
    def _has_walls(self) -> bool:
        """From all fitted rows, so that it does not depend on which are asked about."""
        return has_walls(*self._stack, self.complete.centre)
