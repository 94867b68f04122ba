"""The figures of several fits together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.parameters import Block, Names, names_of
from bayes_me.results.fit import Fit
from bayes_me.results.plots.forest import forest
from bayes_me.results.plots.of_fit import varying_names
from bayes_me.results.plots.selection import leading_names, named_in


class ComparisonPlots:
    """The figures of a comparison, found at ``comparison.plot``. Call it for a forest plot."""

    def __init__(
        self,
        fits: Mapping[str, Fit],
        tables: Mapping[str, pd.DataFrame],
        truth: pd.Series | None,
        level: float,
    ) -> None:
        """Keep the fits and their tables, which share one index and go by the fits' labels."""
        self._fits, self._tables, self._truth, self._level = fits, tables, truth, level

    def __call__(self, parameters: Names = None, *, scales: str = "auto", ax: Any = None) -> Any:
        """Each fit's estimates and intervals, as a forest plot.

        Parameters
        ----------
        parameters
            The names to show, or sets of them such as ``"garp"`` or ``"all"``, as in
            ``fit.plot()``. By default, the coefficients that more than one fit has.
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
        >>> ax = bme.compare({"corrected": fit, "naive": naive}).plot(["w", "z"])
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['w', 'z']
        """
        blocks = [block for fit in self._fits.values() for block in fit.result.blocks]
        valid = list(next(iter(self._tables.values())).index)
        if parameters is None:
            names = self._leading(blocks, valid)
        else:
            names = named_in(blocks, parameters, valid=valid)
        tables = {label: table.loc[names] for label, table in self._tables.items()}
        truth = None if self._truth is None else self._truth.loc[names]
        axes = forest(tables, truth=truth, scales=scales, ax=ax)
        axes.set_xlabel(f"Estimate and {100 * self._level:g}% interval")
        return axes

    def effect(
        self,
        column: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Each fit's mean response against a covariate, one over the other.

        A corrected fit's curve is against the true value, and a naive fit's against the reading.
        The first fit sets the range.

        Parameters
        ----------
        column, by, at, over, ax
            The arguments of ``fit.plot.effect``. Each value of ``by`` gets a panel.

        Returns
        -------
        matplotlib.axes.Axes
            The plot's Axes, or an array of them if there are several panels.

        Examples
        --------
        >>> axes = bme.compare({"corrected": fit, "naive": naive}).plot.effect("w", by="group")
        >>> [ax.get_title() for ax in axes]
        ['group = 0', 'group = 1']
        """
        from bayes_me.results.plots.effect import effect

        return effect(self._fits, column, by, at, over, self._level, ax)

    def odds_ratios(self, *, scales: str = "shared", ax: Any = None) -> Any:
        """A forest plot of each fit's odds ratios, on a logarithmic axis.

        Parameters
        ----------
        scales
            The layout of the axes: ``"separate"`` gives each ratio its own axis.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The forest plot, as from ``comparison.plot()``.

        Examples
        --------
        >>> ordinal = bme.studies.simulate_ordinal(300, seed=1).model().fit("gee2", progress=False)
        >>> bme.compare({"gee2": ordinal}).plot.odds_ratios().get_xlabel()
        'Odds ratio and 95% interval'
        """
        tables = {label: fit.odds_ratios(self._level) for label, fit in self._fits.items()}
        return self._ratios(tables, "Odds", scales, ax)

    def rate_ratios(self, *, scales: str = "shared", ax: Any = None) -> Any:
        """A forest plot of each fit's rate ratios, on a logarithmic axis.

        Parameters
        ----------
        scales
            The layout of the axes: ``"separate"`` gives each ratio its own axis.
        ax
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The forest plot, as from ``comparison.plot()``.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> bme.compare({"gql": counts}).plot.rate_ratios().get_xlabel()
        'Rate ratio and 95% interval'
        """
        tables = {label: fit.rate_ratios(self._level) for label, fit in self._fits.items()}
        return self._ratios(tables, "Rate", scales, ax)

    def _ratios(self, tables: Mapping[str, pd.DataFrame], kind: str, scales: str, ax: Any) -> Any:
        names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
        tables = {label: table.reindex(names) for label, table in tables.items()}
        truth = None if self._truth is None else np.exp(self._truth.loc[names])
        axes = forest(tables, truth=truth, null=1, log=True, scales=scales, ax=ax)
        axes.set_xlabel(f"{kind} ratio and {100 * self._level:g}% interval")
        return axes

    def _leading(self, blocks: Sequence[Block], valid: Sequence[str]) -> list[str]:
        """The `leading_names` among those that several fits have, and that one has estimated."""
        names, least = names_of(blocks), min(2, len(self._fits))
        varying = {name for fit in self._fits.values() for name in varying_names(fit)}
        estimated = [name for name in valid if name in varying]
        shared = [name for name in estimated if names.count(name) >= least]
        leading = leading_names(blocks, shared or estimated)
        return [name for name in valid if name in leading] or list(valid)
