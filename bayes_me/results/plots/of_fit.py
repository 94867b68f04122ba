"""The figures of one fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.exceptions import SpecificationError, require_choice, require_count
from bayes_me.parameters import Names, chosen_names
from bayes_me.results.inference import Inference
from bayes_me.results.methods.estimates import Fittable
from bayes_me.results.parameters import Drawn
from bayes_me.results.plots import checks, estimates
from bayes_me.results.plots.forest import forest
from bayes_me.results.plots.selection import leading_names, named_in
from bayes_me.results.plots.style import literal, one_or_all, panels
from bayes_me.types import Array


class FitPlots:
    """The figures of a fit, found at ``fit.plot``. Call it for a forest plot."""

    def __init__(self, fit: Inference[Fittable]) -> None:
        self._fit, self._outcome, self._blocks = fit, fit.prepared.response, fit.result.blocks

    def __call__(
        self, parameters: Names = None, *, level: float = 0.95, scales: str = "auto", ax: Any = None
    ) -> Any:
        """Estimates and intervals, as a forest plot.

        Parameters
        ----------
        parameters
            The names to show. A set of them goes by its name in ``fit.idata``, such as ``"garp"``
            or ``"threshold"``, and ``"all"`` is every one. By default, the coefficients that were
            estimated, or without any the response model's other estimates.
        level
            The coverage of the intervals.
        scales
            The layout of the axes: ``"shared"`` has one axis for all parameters, and ``"separate"``
            gives each its own. By default they are separate if an interval would be too short to
            read, unless ``ax`` is given.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The forest plot. Separate axes are its ``child_axes``.

        Examples
        --------
        >>> fit.plot(["w", "z"]).get_xlabel()
        'Estimate and 95% interval'
        >>> [len(fit.plot(names).get_yticks()) for names in (None, ["coefficient", "var_subject"])]
        [6, 7]
        """
        names = self._names(parameters, leading_names(self._blocks, varying_names(self._fit)))
        table = self._fit.summary(level).loc[names]
        ax = forest({"": table}, scales=scales, ax=ax)
        ax.set_xlabel(f"Estimate and {100 * level:g}% interval{self._doubt}")
        return ax

    def effect(
        self,
        column: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """The mean response against a covariate, with its interval.

        These are ``fit.marginal_means``, so the other covariates are averaged over as they are in
        the study. For speed, the width of the band is worked out on 200 of its rows, and a
        posterior is thinned to 500 draws.

        Parameters
        ----------
        column
            A covariate. An error-prone one is drawn in its true value. A continuous one runs from
            the 1st to the 99th percentile of its records, and categories get a point each.
        by
            A second covariate, with a curve for each of its values.
        at
            Values by column: those of ``column`` and ``by``, and one value for any other that is to
            be set.
        over
            What to average over: ``"subjects"`` or ``"rows"``, as in ``fit.marginal_means``.
        level
            The coverage of the intervals.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot's Axes, or for `Ordinal` an array with a panel for each category.

        Examples
        --------
        >>> ax = fit.plot.effect("w", by="group")
        >>> ax.get_xlabel(), len(ax.lines)
        ('True w', 2)
        """
        from bayes_me.results.plots.effect import effect

        axes = effect({"": self._fit}, column, by, at, over, level, ax)
        for each in np.ravel(axes):
            each.set_xlabel(each.get_xlabel() + self._doubt)
        return axes

    def odds_ratios(self, level: float = 0.95, *, scales: str = "shared", ax: Any = None) -> Any:
        """A forest plot of ``fit.odds_ratios()``, on a logarithmic axis.

        Parameters
        ----------
        level
            The coverage of the intervals.
        scales
            The layout of the axes: ``"separate"`` gives each ratio its own axis, as in
            ``fit.plot()``.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The forest plot, as from ``fit.plot()``.

        Examples
        --------
        >>> ordinal = bme.studies.simulate_ordinal(300, seed=1).model().fit("gee2", progress=False)
        >>> ordinal.plot.odds_ratios().get_xlabel()
        'Odds ratio and 95% interval'
        """
        return self._ratios(self._fit.odds_ratios(level), "Odds", level, scales, ax)

    def rate_ratios(self, level: float = 0.95, *, scales: str = "shared", ax: Any = None) -> Any:
        """A forest plot of ``fit.rate_ratios()``, on a logarithmic axis.

        Parameters
        ----------
        level
            The coverage of the intervals.
        scales
            The layout of the axes: ``"separate"`` gives each ratio its own axis, as in
            ``fit.plot()``.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The forest plot, as from ``fit.plot()``.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> counts.plot.rate_ratios().get_xlabel()
        'Rate ratio and 95% interval'
        """
        return self._ratios(self._fit.rate_ratios(level), "Rate", level, scales, ax)

    def random_effects(
        self, group: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Each subject's or level's effects with their intervals, in order of size.

        Parameters
        ----------
        group
            The grouping whose effects are shown, as in ``fit.random_effects``.
        level
            The coverage of the intervals.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot's Axes, or an array of them with a panel for each effect.

        Examples
        --------
        >>> fit.plot.random_effects().get_title()
        'Intercept'
        """
        table = self._fit.random_effects(group, level)
        return estimates.caterpillar(
            table, f"Effect and {100 * level:g}% interval{self._doubt}", ax
        )

    def trajectories(self, column: str | None = None, **options: Any) -> Any:
        """A line for each subject, and the mean over time.

        Parameters
        ----------
        column, **options
            The column to draw and further options, as in ``model.plot_trajectories``.

        Returns
        -------
        matplotlib.axes.Axes
            The plot, with time along its horizontal axis.

        Examples
        --------
        >>> fit.plot.trajectories(by="group").get_xlabel()
        'visit'
        """
        return self._fit.model.plot_trajectories(column, **options)

    def regressogram(self, *, draws: int = 400, seed: int = 0, ax: Any = None) -> Any:
        """Sample GARPs and innovation variances of the residuals, beside the model's.

        The model's are the same statistics of replicated responses. For a Gaussian response with
        a `Cholesky` covariance alone, those centre on its own GARPs and innovation variances.

        Parameters
        ----------
        draws, seed
            How many replicates, and their seed.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        array of matplotlib.axes.Axes
            One for the GARPs, and one for the variances.

        Examples
        --------
        >>> [ax.get_xlabel() for ax in fit.plot.regressogram(draws=50)]
        ['Visits apart', 'Visit']
        """
        return checks.regressogram(self._outcome, self._replicates(draws, seed), ax)

    def rootogram(self, *, draws: int = 400, seed: int = 0, ax: Any = None) -> Any:
        """How often each count or category occurs, and how often it does in replicates.

        Parameters
        ----------
        draws, seed
            How many replicates, and their seed.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot, with a bar for each count or category.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> counts.plot.rootogram(draws=50).get_ylabel()
        'Square root of the frequency'
        """
        return checks.rootogram(self._outcome, self._replicates(draws, seed), ax)

    def covariance(self, visits: Any = None, *, matrix: str = "Sigma", ax: Any = None) -> Any:
        """A heat map of the covariance of a GLMM's random effects.

        Parameters
        ----------
        visits
            The visits that the matrix is for, as in ``fit.covariance_matrices``.
        matrix
            The matrix to draw: ``"Sigma"``, ``"correlation"``, ``"T"`` or ``"D"``.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The heat map, with a row and a column for each visit.

        Examples
        --------
        >>> fit.plot.covariance().get_title()
        'Sigma of the random effects'
        """
        matrices = self._fit.covariance_matrices(visits)
        require_choice("matrix", matrix, list(vars(matrices)))
        table, (ax,) = getattr(matrices, matrix)["estimate"], panels(ax, size=(5.8, 4.8))
        name = table.index.name or self._fit.prepared.specification.time or "visit"
        largest = table.abs().max(axis=None)
        signed = bool((table < 0).any(axis=None))
        estimates.heat_map(ax, table, "PuOr" if signed else "Blues", (-largest * signed, largest))
        ax.set(xlabel=literal(name), ylabel=literal(name), title=f"{matrix} of the random effects")
        return ax

    def misclassification(self, column: str | None = None, *, ax: Any = None) -> Any:
        """A heat map of the misclassification matrix, P[true, observed].

        Parameters
        ----------
        column
            A misclassified column. By default, each gets a panel.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot's Axes, or an array of them if there are several panels.

        Examples
        --------
        >>> ordinal = bme.studies.simulate_ordinal(300, seed=1).model().fit("gee2", progress=False)
        >>> ordinal.plot.misclassification("W").get_ylabel()
        'True W'
        """
        matrices = self._fit.misclassification_matrices()
        if column is not None:
            require_choice("misclassified column", column, list(matrices))
            matrices = {column: matrices[column]}
        axes = panels(ax, len(matrices), (4.4, 3.7))
        for each, (name, table) in zip(axes, matrices.items(), strict=True):
            estimates.heat_map(each, table, "Blues", (0, 1))
            each.set(xlabel=f"Observed {literal(name)}", ylabel=f"True {literal(name)}")
        return one_or_all(axes)

    def trace(self, parameters: Names = None, *, ax: Any = None) -> Any:
        """NUTS's chains, or MCEM's iterations with each parameter's final interval.

        Parameters
        ----------
        parameters
            The names to show, as in ``fit.plot()``. By default, those of the response model.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        array of matplotlib.axes.Axes
            A panel for each parameter, after one for the log-likelihood under MCEM.

        Examples
        --------
        >>> [ax.get_title() for ax in fit.plot.trace("w")]
        ['Log-likelihood', 'w']
        """
        varying = varying_names(self._fit)
        names = self._names(parameters, chosen_names(self._blocks, None, varying), varying)
        if isinstance(drawn := self._fit.parameters, Drawn):
            chains = {name: drawn.draws[..., drawn.names.index(name)] for name in names}
            return estimates.chains(chains, ax)
        if (trace := getattr(self._fit, "trace", None)) is None:
            raise SpecificationError("Only NUTS and MCEM keep their iterations.")
        return estimates.iterations(trace[["loglik", *names]], self._fit.summary(), ax)

    def influence(self, parameters: Names = None, *, named: int = 3, ax: Any = None) -> Any:
        """Each subject's pull on the estimates, in standard errors.

        Parameters
        ----------
        parameters
            The names to show, as in ``fit.plot()``. By default, the coefficients.
        named
            How many of the most influential subjects are labelled.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot's Axes, or an array of them if there are several panels.

        Examples
        --------
        >>> len(fit.plot.influence("w").texts)
        3
        """
        require_count("named", named, 0)
        varying = varying_names(self._fit)
        names = self._names(parameters, leading_names(self._blocks, varying), varying)
        pulls = self._fit.influence[names] / self._fit.summary().loc[names, "se"]
        return estimates.influence(pulls, named, ax)

    @property
    def _doubt(self) -> str:
        return "" if self._fit.converged else " (not converged)"

    def _names(self, given: Names, default: list[str], among: list[str] | None = None) -> list[str]:
        return default if given is None else named_in(self._blocks, given, among)

    def _ratios(self, table: pd.DataFrame, kind: str, level: float, scales: str, ax: Any) -> Any:
        ax = forest({"": table}, null=1, log=True, scales=scales, ax=ax)
        ax.set_xlabel(f"{kind} ratio and {100 * level:g}% interval{self._doubt}")
        return ax

    def _replicates(self, draws: int, seed: int) -> Array:
        require_count("draws", draws, 20)
        return self._fit.replicates(draws, seed)


def varying_names(fit: Inference[Fittable]) -> list[str]:
    return list(fit.summary().query("se != 0").index)
