"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.differential import require_readings_first
from bayes_me.data.rowwise import as_sampled
from bayes_me.display import Displayed, Page, format_number
from bayes_me.exceptions import SpecificationError, require_choice
from bayes_me.model.names import rate_block, response_blocks
from bayes_me.parameters import names_of, of_response
from bayes_me.results.fit import Fit
from bayes_me.results.kinds import LikelihoodFit, PosteriorFit
from bayes_me.results.parameters import CORE_COLUMNS


class Comparison(Displayed):
    """What `compare` returns.

    Attributes
    ----------
    fits
        By label.
    table
        One row a parameter, and columns (label, ``estimate`` / ``se`` / ``lower`` / ``upper``).
        A fit that lacks a parameter has NaN. If a truth was given, ``table["truth"]`` holds it.
    """

    def __init__(
        self, fits: Mapping[str, Fit], truth: Mapping[str, float] | None, level: float
    ) -> None:
        self.fits = dict(fits)
        self._level, self._has_truth = level, truth is not None
        summaries = {label: fit.summary(level)[CORE_COLUMNS] for label, fit in self.fits.items()}
        self.table = pd.concat(summaries, axis=1, sort=False)
        if truth is not None:
            self.table.insert(0, ("truth", ""), pd.Series(dict(truth), dtype=float))

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw a forest plot, and return its matplotlib ``Axes``.

        Parameters
        ----------
        parameters
            The names to show. By default, those that more than one fit has, without those of the
            errors.
        ax
            Where to draw. By default, a new figure.
        """
        from bayes_me.results.plots.forest import forest

        names = self._shared() if parameters is None else parameters
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            require_choice("parameter", name, list(self.table.index))
        table = self.table.loc[names]
        axes = forest(
            {self._marked(label): table[label] for label in self.fits},
            truth=table["truth"] if self._has_truth else None,
            ax=ax,
        )
        axes.set_xlabel(f"Estimate and {100 * self._level:g}% interval")
        return axes

    def aic(self) -> pd.DataFrame:
        """Akaike's criterion for the maximum-likelihood fits, on a footing that they share.

        A corrected fit's own ``aic`` includes the density of the readings, which a naive fit does
        not have. Unless all fits model the same readings, this table is therefore of the response
        given the readings, and counts the response model's parameters. ``basis`` says which.
        """
        fits = {label: fit for label, fit in self.fits.items() if isinstance(fit, LikelihoodFit)}
        if not fits:
            raise SpecificationError("AIC needs a maximised likelihood. Fit with method='mcem'.")
        if any(fit.prepared.specification.weights is not None for fit in fits.values()):
            raise SpecificationError(
                "A weighted likelihood has no AIC. Compare the estimates and their intervals, or "
                "the fits without weights=."
            )
        _require_same_responses(fits)
        parts = [_likelihood_parts(fit) for fit in fits.values()]
        readings, counts = zip(*parts, strict=True)
        joint = len(set(readings)) == 1
        for fit in () if joint else fits.values():
            require_readings_first(fit.prepared, "Between fits of different readings, aic()")
        rows = [
            (f.loglik, f.n_parameters) if joint else (f.loglik_given_readings, count)
            for f, count in zip(fits.values(), counts, strict=True)
        ]
        table = pd.DataFrame(rows, index=list(fits), columns=["loglik", "parameters"])
        aic = 2 * (table["parameters"] - table["loglik"])
        basis = "response" + (
            " given readings" if not joint else " and readings" * bool(readings[0])
        )
        errors = [2 * fit.loglik_mcse for fit in fits.values()]
        return table.assign(aic=aic, difference=aic - aic.min(), mcse=errors, basis=basis)

    def loo(self, draws: int = 1000) -> pd.DataFrame:
        """``arviz.compare`` of the posteriors' ``loo()``, best first.

        Unlike that function, it refuses fits of different data that have as many subjects.
        """
        from bayes_me.backend.compat import compare_unrounded

        fits = {label: fit for label, fit in self.fits.items() if isinstance(fit, PosteriorFit)}
        if len(fits) < 2:
            raise SpecificationError("loo() compares two or more posteriors. Fit by NUTS.")
        _require_same_responses(fits)
        if not _have_same_responses(fits, by_subject=True):
            raise SpecificationError(
                "loo() leaves out one subject at a time, and these fits have different subjects. "
                "Give all the same subject=. For independent rows, add covariance=None."
            )
        return compare_unrounded({label: fit.loo(draws) for label, fit in fits.items()})

    def _shared(self) -> list[str]:
        names = of_response(block for fit in self.fits.values() for block in fit.result.blocks)
        least = min(2, len(self.fits))
        return [n for n in self.table.index if names.count(n) >= least] or list(self.table.index)

    def _marked(self, label: str) -> str:
        return str(label) if self.fits[label].converged else f"{label} (not converged)"

    def page(self) -> Page:
        shown = pd.DataFrame(index=self.table.index.rename(None))
        if self._has_truth:
            shown["truth"] = self.table["truth"].map(format_number, na_action="ignore")
        for label in self.fits:
            rows = self.table[label].dropna(subset="estimate")
            shown[self._marked(label)] = (
                rows["estimate"].map(format_number) + " (" + rows["se"].map(format_number) + ")"
            )
        notes = [f"({label}) {text}" for label, fit in self.fits.items() for text in fit.warnings]
        return Page("Estimate (standard error)", [shown.fillna("")], notes)


def _likelihood_parts(fit: Fit) -> tuple[bytes, int]:
    """A fingerprint of the readings, and the number of free parameters of the response model."""
    data = as_sampled(fit.prepared)
    records = [x[~np.isnan(x)] for m in data.continuous for x in (m.readings, m.truth)]
    records += [x for c in data.categorical for x in (c.reading, c.truth)]
    others = [m.external for m in data.continuous] + [c.external for c in data.categorical_columns]
    records += [x for other in others if other is not None for x in (other.readings, other.truth)]
    priors = ((c.concentration, c.rates) for c in data.categorical_columns)
    records += [worth[:, None] * rates for worth, rates in priors if worth is not None]
    blocks = response_blocks(data)
    if data.controls is not None:  # row by row, the readings have a pseudo-likelihood
        records, blocks = [*records, np.ones(1)], [*blocks, data.controls.block]
    # Rates that only outside information determines cost this study nothing.
    if (own := data.outcome.readings) is not None and own.estimated and own.validated.any():
        blocks.append(rate_block(own, own.errors_possible))
    free = set(names_of(blocks)) - set(data.specification.fixed)
    return b"".join(x.tobytes() for x in records), len(free)


def _have_same_responses(fits: Mapping[str, Fit], *, by_subject: bool) -> bool:
    return len({x.prepared.outcome.fingerprint(by_subject=by_subject) for x in fits.values()}) == 1


def _require_same_responses(fits: Mapping[str, Fit]) -> None:
    if not any(_have_same_responses(fits, by_subject=x) for x in (True, False)):
        raise SpecificationError(
            "These fits are of different responses or rows, so their likelihoods cannot be "
            "compared. A naive fit drops the rows that lack a reading: drop them from the data for "
            "all. It also leaves out a response's validated values."
        )


def compare(
    fits: Mapping[str, Fit], *, truth: Mapping[str, float] | None = None, level: float = 0.95
) -> Comparison:
    """Line up fits by parameter name.

    Parameters
    ----------
    fits
        By the label that each should carry, such as ``{"corrected": fit, "naive": other}``.
    truth
        Known values to show beside them, as in a simulation.
    level
        The coverage of the intervals.
    """
    if not (isinstance(fits, Mapping) and fits):
        raise SpecificationError("compare takes a dict of fits, such as {'bayes': a, 'naive': b}.")
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise SpecificationError(
                f"{label!r} is a {type(fit).__name__}, not a fit. Pass the result of model.fit()."
            )
    if truth is not None and "truth" in fits:
        raise SpecificationError("With truth=, no fit can be labelled 'truth'. Relabel that fit.")
    return Comparison(fits, truth, level)
