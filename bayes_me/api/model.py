"""What every model does."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from bayes_me.backend.runtime import in_double_precision
from bayes_me.diagnostics.checked_fit import checked_fit
from bayes_me.diagnostics.data.contradictions import specification_warnings
from bayes_me.diagnostics.data.restarted_labels import restart_warnings
from bayes_me.display import Displayed, Page
from bayes_me.estimators.estimate import Posterior, Result
from bayes_me.estimators.table import methods_of
from bayes_me.exceptions import (
    BayesMeWarning,
    SpecificationError,
    SpecificationWarning,
    emit,
    require_choice,
    require_count,
)
from bayes_me.io.saved_details import with_kind_of_likelihood
from bayes_me.limits import explaining_memory
from bayes_me.model import variants
from bayes_me.model.checks import check_priors_and_fixed, covariance_warnings, refuse_weights
from bayes_me.model.description import describe
from bayes_me.model.prepare import prepare
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import still_stated
from bayes_me.parts.covariates.continuous.admissible import require_admissible
from bayes_me.results.fit import Fit
from bayes_me.results.kinds import FrequentistFit, LikelihoodFit, PosteriorFit
from bayes_me.specification.arguments import plain_arguments, require_argument
from bayes_me.specification.misclassified import Misclassified
from bayes_me.specification.model import Specification, as_dict
from bayes_me.threads import filtered


class Model(Displayed):
    """An immutable specification with its data. Building one compiles nothing.

    Print a model to see its equations, its priors and its numbers of subjects and rows. The
    arguments of its constructor, other than the data, are also its attributes.
    """

    formula: str
    subject: str | None
    time: str | None
    weights: str | None
    cluster: str | None
    prepared: Prepared
    #: What a file calls the model.
    key: str

    def __init__(self, specification: Specification, data: Any) -> None:
        prepared = prepare(specification, data)
        check_priors_and_fixed(prepared)
        # The count paper's own estimator takes errors that the readings do not allow.
        if "gql" not in methods_of(prepared):
            require_admissible(prepared.with_stated_sizes)
        notes = (*prepared.notes, *restart_warnings(prepared), *specification_warnings(prepared))
        keys = {x: getattr(specification, x) for x in ("formula", "time", "weights", "cluster")}
        vars(self).update(keys, prepared=replace(prepared, notes=notes))
        for warning in notes:
            emit(warning)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A model cannot be changed. Build a new one with another {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A model cannot be changed.")

    @property
    def errors(self) -> Mapping[str, Any]:
        """The description of each error-prone column."""
        return dict(self.prepared.specification.errors)

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors that were passed."""
        return MappingProxyType(self.prepared.specification.priors)

    @property
    def fixed(self) -> Mapping[str, float]:
        """The parameters that are held at a value."""
        return MappingProxyType(self.prepared.specification.fixed)

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with other values for some arguments of its constructor.

        Priors and fixed values are kept for the parameters that the new model still has. A model
        keeps only the columns that it uses, so pass ``data=`` too if the change needs others.

        Parameters
        ----------
        **changes
            Arguments of the constructor, with their new values.

        Returns
        -------
        Model
            A new one of the same class. This one stays as it is.

        Examples
        --------
        >>> model = bme.studies.simulate_glmm(50, seed=1).model()
        >>> simpler = model.replace(formula="y ~ w + z", covariance=bme.RandomIntercept())
        >>> simpler.formula, simpler.covariance, simpler.errors
        ('y ~ w + z', RandomIntercept(), {'w': Classical(sd=0.8)})
        """
        for name in changes:
            require_argument(name, list(inspect.signature(type(self)).parameters))
        constructor: Callable[..., Self] = type(self)
        arguments = self._arguments | {"data": self.prepared.source, "priors": None, "fixed": None}
        arguments |= changes
        inherited = {k: getattr(self, k) for k in ("priors", "fixed") if k not in changes}
        if any(inherited.values()):
            with filtered("ignore", BayesMeWarning):
                bare = constructor(**arguments | _stated_rates(inherited, arguments["errors"]))
            arguments |= still_stated(bare.prepared, inherited)
        return constructor(**arguments)

    def naive(self) -> Self:
        """A copy of the model that takes the readings for the truth and ignores validation columns.

        Replicates within a visit are averaged.

        Returns
        -------
        Model
            A new one of the same class, without errors. Its fit shows what the correction changed.

        Examples
        --------
        >>> model = bme.studies.simulate_glmm(50, seed=1).model()
        >>> model.errors
        {'w': Classical(sd=0.8)}
        >>> model.naive().errors
        {}
        """
        return self.replace(data=self.prepared.readings_as_truth(), errors=None)

    @in_double_precision
    def fit(
        self,
        method: str = "nuts",
        *,
        seed: int | None = None,
        progress: bool = True,
        checks: bool = True,
        **options: Any,
    ) -> Fit[Self]:
        """Fit the model.

        Parameters
        ----------
        method
            ``"nuts"`` for a posterior, or a frequentist method of the model: ``"mcem"``,
            ``"corrected"`` or ``"calibration"`` for a `GLMM`; ``"gql"``, ``"mcem"`` or
            ``"calibration"`` for a `PoissonAR`; ``"gee2"`` for an `Ordinal`.
        seed
            The same seed gives the same result.
        progress
            Show a progress bar.
        checks
            NUTS and MCEM check some models against a second fit, by a method that assumes less.
            ``False`` skips that fit and its warning, as in a simulation that needs many. The
            estimates and their standard errors are the same, and every other check still runs.
        **options
            The method's own. For NUTS: ``draws=1000``, ``tune=300``, ``chains=4``, ``cores``,
            ``max_treedepth=10`` and ``target_accept``. By default that is 0.8, and the chains run
            again at 0.95 if any draw diverges. ``keep_latent=True`` adds each draw of the true
            covariates and random effects to ``idata``, which takes more time and memory.
            ``backend="pytensor"`` samples the same model as PyMC itself compiles it, which is far
            slower, as a cross-check. The model lists the other methods' options.

        Returns
        -------
        Fit
            Its ``summary()`` has the estimates, under the same names for every method.

        Raises
        ------
        SpecificationError
            If the method does not take this model, its errors or one of the options.

        Warns
        -----
        ConvergenceWarning, IdentificationWarning
            If the result cannot be trusted. ``fit.warnings`` keeps every message.

        Examples
        --------
        >>> model = bme.studies.simulate_ordinal(300, seed=1).model()
        >>> fit = model.fit("gee2", max_iter=50)
        >>> fit.converged
        True
        >>> fit.summary().loc[["treatment"], ["estimate", "lower", "upper"]].round(2)
                   estimate  lower  upper
        parameter
        treatment     -0.63  -0.97   -0.3
        """
        if seed is not None:
            require_count("seed", seed, 0)
        require_choice("value of checks", checks, [True, False])
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else int(seed)
        with explaining_memory(method, self.prepared.panel.subject):
            result = checked_fit(
                self.prepared, method, options, seed, progress=bool(progress), may_refit=checks
            )
        for warning in result.warnings:
            emit(warning)
        return _fit_of(self, method, result)

    @in_double_precision
    def pymc_model(self, *, as_sampled: bool = False, categories: str = "summed") -> Any:
        """A new ``pm.Model``, to inspect, simulate from, extend or sample yourself.

        Its variables are drawn as the data arose: the parameters, under the names and in the units
        of ``fit.idata``; then ``true_value`` and the random effects; and then the observed
        ``true_value_records``, ``response`` and ``records``. Rows are in the order of the data.

        Parameters
        ----------
        as_sampled
            Return the very model that ``fit`` samples. Its posterior is the same, and it mixes much
            faster. But it is only a density, in variables that were tuned to the data, so it
            serves for nothing but sampling.
        categories
            With ``"summed"``, true categories are summed out, as in ``fit``. So is the intercept of
            an `Ordinal` without continuous errors, by the quadrature rule that is accurate at the
            posterior mode, which takes a few seconds to find. With ``"latent"``, each true category
            is a ``pm.Categorical``, and each reading a draw from its row of the matrix.

        Returns
        -------
        pymc.Model
            With the priors and the likelihood. Changing it does not change this model.

        Warns
        -----
        SpecificationWarning
            If ``categories="latent"`` gives another model than ``fit`` takes. Latent categories
            are a Markov chain over the visits, as under ``likelihood="joint"``. By default ``fit``
            takes a covariate that changes row by row.

        Examples
        --------
        >>> model = bme.studies.simulate_glmm(50, seed=1).model()
        >>> model.pymc_model().free_RVs[-4:]
        [exposure_between, exposure_within, true_value, row_effect]
        >>> model.pymc_model().observed_RVs
        [true_value_records, response]
        """
        from bayes_me.estimators.nuts.pilot import settled_model
        from bayes_me.generative.model import generative_model
        from bayes_me.integration.plan import is_summed

        require_choice("value of categories", categories, ["summed", "latent"])
        covariance_warnings(self.prepared)
        refuse_weights(self.prepared, "A PyMC model")
        if categories == "latent":
            if as_sampled:
                raise SpecificationError(
                    "fit() sums the true categories out, so as_sampled=True has none that are "
                    "latent. Leave out one of the two arguments."
                )
            if self.prepared.is_rowwise:
                emit(_not_row_by_row())
            return generative_model(self.prepared, "latent")
        data = variants.as_sampled(self.prepared)
        if as_sampled:
            return settled_model(data)[0]
        return generative_model(data, "summed", settled_model(data)[1] if is_summed(data) else None)

    @in_double_precision
    def sample_prior_predictive(self, draws: int = 500, *, seed: int = 0) -> Any:
        """Draw parameters from NUTS's prior, and the responses that they give, without any fit.

        The responses are those of new subjects who have the data's covariates and readings.

        Parameters
        ----------
        draws, seed
            How many, and the seed.

        Returns
        -------
        InferenceData or DataTree
            With the groups ``prior``, in the user's units, ``prior_predictive`` and
            ``observed_data``.

        Examples
        --------
        >>> model = bme.studies.simulate_counts(50, seed=1).model()
        >>> model.sample_prior_predictive(20, seed=1)["prior_predictive"]["y"].shape
        (1, 20, 200)
        """
        from bayes_me.backend.compat import as_inference_data
        from bayes_me.results.inference_data import responses
        from bayes_me.results.priors import prior_groups

        observed = {"observed_data": responses(self.prepared.response)}
        return as_inference_data(prior_groups(self.prepared, draws, seed) | observed)

    def plot_trajectories(
        self, column: str | None = None, *, by: str | None = None, most: int = 60, ax: Any = None
    ) -> Any:
        """Draw a line for each subject and the mean over time.

        Parameters
        ----------
        column
            One that the model uses. By default, the response.
        by
            A column whose values split the subjects into groups, each with its own trend.
        most
            The number of subjects to draw. The trend is that of all.
        ax
            The Matplotlib axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> model = bme.studies.simulate_glmm(50, family="gaussian", seed=1).model()
        >>> ax = model.plot_trajectories("w", by="group")
        """
        from bayes_me.results.plots.data import trajectories

        column = column or self.prepared.response.name
        return trajectories(self.prepared.fitted, column, by, most, ax)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The arguments of the constructor, other than the data."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "data"}

    def plain(self) -> dict[str, Any]:
        """The model as plain values, for a file."""
        return {"model": self.key, **plain_arguments(self._arguments)}

    def page(self) -> Page:
        return describe(self.prepared, type(self).__name__)


def _not_row_by_row() -> Warning:
    return SpecificationWarning(
        "With categories='latent' the true categories are a Markov chain over the visits, while "
        "fit() takes them row by row. So the two posteriors differ, and fit.idata does not belong "
        "to this PyMC model. State the model with likelihood='joint' to make them the same."
    )


def _stated_rates(inherited: Mapping[str, Any], errors: Any) -> dict[str, Any]:
    """The priors and fixed values without which these errors' rates would be undetermined."""
    stems = tuple(
        f"misclassification[{name}:"
        for name, error in as_dict(errors, "errors").items()
        if isinstance(error, Misclassified) and error.formula and error.truth is None
    )
    block = "misclassification" if stems else None
    return {
        argument: {key: x for key, x in stated.items() if key.startswith(stems) or key == block}
        for argument, stated in inherited.items()
    }


AnyModel = TypeVar("AnyModel", bound=Model)


def restored_fit(model: AnyModel, method: str, saved: Result) -> Fit[AnyModel]:
    """The fit of a result that was read from a file."""
    return _fit_of(model, method, with_kind_of_likelihood(saved, model.prepared))


def _fit_of(model: AnyModel, method: str, result: Result) -> Fit[AnyModel]:
    if isinstance(result, Posterior):
        return PosteriorFit(model, method, result)
    return (LikelihoodFit if result.objective else FrequentistFit)(model, method, result)
