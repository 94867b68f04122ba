"""The figures of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bayes_me.exceptions import SpecificationError, require_choice, require_count
from bayes_me.parameters import chosen_names, names_of
from bayes_me.results.inference import Fittable, Inference
from bayes_me.results.plots import checks
from bayes_me.results.plots.forest import forest
from bayes_me.results.plots.style import COLOURS, literal, one_or_all, panels, plain_log_ticks
from bayes_me.types import Array

Names = Sequence[str] | str | None
#: A larger matrix has no room for its numbers.
_MOST_ANNOTATED = 11
#: More levels than this have no room for their labels.
_MOST_LABELLED = 24


class FitPlots:
    """``fit.plot``. Each figure takes ``ax=``, and returns its ``Axes`` or an array of them."""

    def __init__(self, fit: Inference[Fittable]) -> None:
        self._fit, self._outcome, self._blocks = fit, fit.prepared.outcome, fit.result.blocks

    def __call__(self, parameters: Names = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Estimates and intervals. By default, those of the response model."""
        table = self._fit.summary(level).loc[chosen_names(self._blocks, parameters)]
        ax = forest({"": table}, ax=ax)
        ax.set_xlabel(f"Estimate and {100 * level:g}% interval{self._doubt}")
        return ax

    def odds_ratios(self, level: float = 0.95, *, ax: Any = None) -> Any:
        return self._ratios(self._fit.odds_ratios(level), "Odds", level, ax)

    def rate_ratios(self, level: float = 0.95, *, ax: Any = None) -> Any:
        return self._ratios(self._fit.rate_ratios(level), "Rate", level, ax)

    def random_effects(
        self, group: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Each subject's or level's effects with their intervals, in order of size."""
        table = self._fit.random_effects(group, level)
        terms = list(table.columns.unique(0))
        axes = panels(ax, len(terms), (4.2, 3.4))
        for each, term in zip(axes, terms, strict=True):
            ordered, ranks = table[term].sort_values("estimate"), np.arange(len(table))
            each.axvline(0, color="0.6", linewidth=0.8)
            each.hlines(
                ranks,
                ordered["lower"],
                ordered["upper"],
                color=COLOURS[0],
                alpha=0.5,
                linewidth=0.8,
            )
            each.plot(ordered["estimate"], ranks, "o", color=COLOURS[0], markersize=2.5)
            labels = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in ordered.index]
            shown = len(table) * (len(table) <= _MOST_LABELLED)
            each.set_yticks(ranks[:shown], [*map(literal, labels[:shown])], fontsize="x-small")
            each.set_title(literal(term), fontsize="medium")
            each.set_xlabel(f"Effect and {100 * level:g}% interval{self._doubt}")
            each.set_ylabel(literal(":".join(map(str, table.index.names))))
        return one_or_all(axes)

    def trajectories(self, column: str | None = None, **options: Any) -> Any:
        """As ``model.plot_trajectories``."""
        return self._fit.model.plot_trajectories(column, **options)

    def regressogram(self, *, draws: int = 400, seed: int = 0, ax: Any = None) -> Any:
        """Sample GARPs and innovation variances of the residuals, beside the model's.

        The model's are the same statistics of replicated responses. For a Gaussian response with
        a `Cholesky` covariance alone, those centre on its own GARPs and innovation variances.
        """
        return checks.regressogram(self._outcome, self._replicates(draws, seed), ax)

    def rootogram(self, *, draws: int = 400, seed: int = 0, ax: Any = None) -> Any:
        """How often each count or category occurs, and how often it does in replicates."""
        return checks.rootogram(self._outcome, self._replicates(draws, seed), ax)

    def covariance(self, visits: Any = None, *, matrix: str = "Sigma", ax: Any = None) -> Any:
        """A heat map of ``"Sigma"``, ``"correlation"``, ``"T"`` or ``"D"``, for a GLMM.

        ``visits`` is as in ``fit.covariance_matrices``.
        """
        matrices = self._fit.covariance_matrices(visits)
        require_choice("matrix", matrix, list(vars(matrices)))
        table, (ax,) = getattr(matrices, matrix)["estimate"], panels(ax, size=(5.8, 4.8))
        name = table.index.name or self._fit.prepared.specification.time or "visit"
        largest = table.abs().max(axis=None)
        signed = bool((table < 0).any(axis=None))
        _heat_map(ax, table, "PuOr" if signed else "Blues", (-largest * signed, largest))
        ax.set(xlabel=literal(name), ylabel=literal(name), title=f"{matrix} of the random effects")
        return ax

    def misclassification(self, column: str | None = None, *, ax: Any = None) -> Any:
        """A heat map of P[true, observed], for one column or for each."""
        matrices = self._fit.misclassification_matrices()
        if column is not None:
            require_choice("misclassified column", column, list(matrices))
            matrices = {column: matrices[column]}
        axes = panels(ax, len(matrices), (4.4, 3.7))
        for each, (name, table) in zip(axes, matrices.items(), strict=True):
            _heat_map(each, table, "Blues", (0, 1))
            each.set(xlabel=f"Observed {literal(name)}", ylabel=f"True {literal(name)}")
        return one_or_all(axes)

    def trace(self, parameters: Names = None, *, ax: Any = None) -> Any:
        """NUTS's chains, or MCEM's iterations with each parameter's final interval."""
        if self._fit.method == "nuts":
            return self._chains(parameters, ax)
        trace, summary = getattr(self._fit, "trace", None), self._fit.summary()
        if trace is None:
            raise SpecificationError("Only NUTS and MCEM keep their iterations.")
        names = ["loglik", *chosen_names(self._blocks, parameters, among=varying_names(self._fit))]
        axes = panels(ax, len(names), (3.3, 2.3))
        for each, name in zip(axes, names, strict=True):
            each.plot(trace.index, trace[name], marker="o", markersize=3, color=COLOURS[0])
            if name in summary.index and summary.loc[name, "se"] > 0:
                each.axhspan(*summary.loc[name, ["lower", "upper"]], color="0.92", zorder=0)
            each.set_title(literal(name), fontsize="medium")
            each.set_xlabel("Iteration")
            each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes[0].set_title("Log-likelihood", fontsize="medium")
        return axes

    def influence(self, parameters: Names = None, *, named: int = 3, ax: Any = None) -> Any:
        """Each subject's pull on the estimates, in standard errors. The largest are ``named``.

        By default, on the coefficients.
        """
        require_count("named", named, 0)
        blocks = [b for b in self._blocks if b.variable == "coefficient"]
        if parameters is not None or not set(names_of(blocks)) & set(varying_names(self._fit)):
            blocks = list(self._blocks)
        names = chosen_names(blocks, parameters, among=varying_names(self._fit))
        pulls = self._fit.influence[names] / self._fit.summary().loc[names, "se"]
        axes = panels(ax, len(names), (4.2, 2.7), columns=2)
        for each, name in zip(axes, names, strict=True):
            values = pulls[name].to_numpy()
            each.vlines(np.arange(len(values)), 0, values, color=COLOURS[0], linewidth=0.8)
            for place in np.argsort(-np.abs(values))[:named]:
                side = "bottom" if values[place] > 0 else "top"
                each.text(
                    place,
                    values[place],
                    literal(pulls.index[place]),
                    ha="center",
                    va=side,
                    size="small",
                )
            each.margins(y=0.15)
            each.set_title(literal(name), fontsize="medium")
            each.set(xlabel="Subjects, in order of id", ylabel="Influence, in SEs", xticks=[])
        return one_or_all(axes)

    def _chains(self, parameters: Names, ax: Any) -> Any:
        drawn: Any = self._fit.parameters
        names = chosen_names(self._blocks, parameters, among=varying_names(self._fit))
        axes = panels(ax, len(names), (3.3, 2.0))
        for each, name in zip(axes, names, strict=True):
            each.set_prop_cycle(color=COLOURS)
            each.plot(drawn.draws[..., list(drawn.names).index(name)].T, linewidth=0.4, alpha=0.7)
            each.set_title(literal(name), fontsize="medium")
            each.set_xlabel("Draw")
        return axes

    @property
    def _doubt(self) -> str:
        return "" if self._fit.converged else " (not converged)"

    def _ratios(self, table: pd.DataFrame, kind: str, level: float, ax: Any) -> Any:
        ax = forest({"": table}, null=1, ax=ax)
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
        ax.set_xlabel(f"{kind} ratio and {100 * level:g}% interval{self._doubt}")
        return ax

    def _replicates(self, draws: int, seed: int) -> Array:
        require_count("draws", draws, 20)
        return self._fit.replicates(draws, seed)


def varying_names(fit: Inference[Fittable]) -> list[str]:
    return list(fit.summary().query("se != 0").index)


def _heat_map(ax: Any, table: pd.DataFrame, colours: str, limits: tuple[float, float]) -> None:
    image = ax.imshow(table.to_numpy(), cmap=colours, vmin=limits[0], vmax=limits[1])
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    step = -(-len(table) // _MOST_ANNOTATED)
    labels = [literal(f"{x:.4g}" if isinstance(x, float) else x) for x in table.index[::step]]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(range(0, len(table), step), labels)
    if sum(map(len, labels)) > 40:
        ax.tick_params(axis="x", labelrotation=90)
    ax.spines[:].set_visible(False)
    for (row, column), value in np.ndenumerate(table.to_numpy()) if step == 1 else ():
        colour = "white" if abs(value) > 0.6 * limits[1] else "black"
        text = f"{value:.2f}" if 0.1 <= limits[1] < 10 else f"{value:.3g}"
        ax.text(column, row, text, ha="center", va="center", color=colour, size=10 - len(table) / 3)
