"""Several fits side by side."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayes_me.diagnostics.data.positives import event_of
from bayes_me.display import Displayed, Page, format_number, with_errors
from bayes_me.estimators.estimate import Estimate
from bayes_me.exceptions import SpecificationError, SpecificationWarning, emit
from bayes_me.model.checks import require_readings_first
from bayes_me.model.names import response_blocks
from bayes_me.model.variants import as_sampled
from bayes_me.parameters import names_of
from bayes_me.parts.misclassification.rates import rate_block
from bayes_me.results.fit import Fit
from bayes_me.results.kinds import LikelihoodFit, PosteriorFit
from bayes_me.results.parameters import CORE_COLUMNS
from bayes_me.results.pseudo_likelihood import no_aic
from bayes_me.results.same_data import (
    has_readings,
    have_same_readings,
    have_same_responses,
    have_same_truth_model,
    require_same_responses,
)

if TYPE_CHECKING:
    from bayes_me.results.plots.of_comparison import ComparisonPlots


class Comparison(Displayed):
    """Several fits side by side, as `compare` returns them.

    Attributes
    ----------
    fits
        The fits, by their labels.
    table
        One row a parameter, and columns (label, ``estimate`` / ``se`` / ``lower`` / ``upper``).
        A fit that lacks a parameter has NaN. If a truth was given, ``table["truth"]`` holds it.
    """

    def __init__(
        self, fits: Mapping[str, Fit], truth: Mapping[str, float] | None, level: float
    ) -> None:
        self.fits = dict(fits)
        self._level, self._has_truth = level, truth is not None
        self.table = _side_by_side({label: fit.summary(level) for label, fit in self.fits.items()})
        if truth is not None:
            self.table.insert(0, ("truth", ""), pd.Series(dict(truth), dtype=float))

    @property
    def plot(self) -> "ComparisonPlots":
        """Figures: ``comparison.plot()`` and ``comparison.plot.effect("w")``."""
        from bayes_me.results.plots.of_comparison import ComparisonPlots

        fits = {self._marked(label): fit for label, fit in self.fits.items()}
        tables = {self._marked(label): self.table[label] for label in self.fits}
        truth = self.table["truth"] if self._has_truth else None
        return ComparisonPlots(fits, tables, truth, self._level)

    def odds_ratios(self) -> pd.DataFrame:
        """Each fit's ``odds_ratios()``, side by side.

        Returns
        -------
        DataFrame
            With the columns of ``table``.

        Examples
        --------
        >>> model = bme.studies.simulate_ordinal(300, seed=1).model()
        >>> models = {"corrected": model, "naive": model.naive()}
        >>> fits = {label: x.fit("gee2", progress=False) for label, x in models.items()}
        >>> bme.compare(fits).odds_ratios().xs("estimate", axis=1, level=1).head(2).round(2)
                   corrected  naive
        parameter
        W[T.1]          2.30   2.04
        W[T.2]          2.83   2.53
        """
        return _side_by_side({k: fit.odds_ratios(self._level) for k, fit in self.fits.items()})

    def rate_ratios(self) -> pd.DataFrame:
        """Each fit's ``rate_ratios()``, side by side.

        Returns
        -------
        DataFrame
            With the columns of ``table``.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> bme.compare({"gql": counts}).rate_ratios()["gql", "estimate"].round(2).tolist()
        [1.3, 1.12]
        """
        return _side_by_side({k: fit.rate_ratios(self._level) for k, fit in self.fits.items()})

    def lrt(self) -> pd.DataFrame:
        """Likelihood-ratio tests of nested fits by ``"mcem"``, each against the next smaller.

        Where the smaller model has a variance at zero, the p-value is from an equal mixture of
        chi-squares on ``df - 1`` and ``df`` degrees of freedom. With several such variances that
        is an upper bound.

        A term that leaves the formula also leaves the default model of a true covariate. The
        smaller model is then fitted again with the larger's model of that covariate, so that the
        test is of the response alone.

        Returns
        -------
        DataFrame
            A row for each test: ``statistic``, ``df``, ``p_value``, the number of parameters that
            the smaller model has ``on_boundary``, and the statistic's Monte Carlo error ``mcse``.

        Raises
        ------
        SpecificationError
            If the fits are not nested, are of different data, or have no true likelihood, as with
            weights or clusters.

        Examples
        --------
        >>> smaller = fit.model.replace(formula="y ~ w + z + group + visit")
        >>> fits = {"parallel": smaller.fit("mcem", progress=False), "interaction": fit}
        >>> bme.compare(fits).lrt()[["statistic", "df", "p_value"]].round(2)
                                      statistic  df  p_value
        interaction against parallel       2.83   1     0.09
        """
        from bayes_me.results.likelihood_ratio import likelihood_ratios

        fits = {label: fit for label, fit in self.fits.items() if isinstance(fit, LikelihoodFit)}
        if len(fits) < max(len(self.fits), 2):
            raise SpecificationError(
                "lrt() compares two or more maximised likelihoods, and nothing else. Fit each "
                "model with method='mcem'. Under any other method, use fit.test()."
            )
        for fit in fits.values():
            fit.require_likelihood("lrt()")
        require_same_responses(fits)
        return likelihood_ratios(fits)

    def aic(self) -> pd.DataFrame:
        """Akaike's criterion for the maximum-likelihood fits, on a footing that they share.

        A corrected fit's own ``aic`` includes the density of the readings, which a naive fit does
        not have. Unless all fits have the same model of the same readings, or the same formula,
        this table is therefore of the response given the readings, and counts the response
        model's parameters.

        Returns
        -------
        DataFrame
            For each fit its ``loglik``, ``parameters`` and ``aic``, the ``difference`` from the
            lowest, the Monte Carlo error ``mcse``, and the ``basis`` of the comparison.

        Warns
        -----
        SpecificationWarning
            If a fit has only a pseudo-likelihood, as its ``basis`` then says. Its figure is no AIC.

        Examples
        --------
        >>> bme.compare({"corrected": fit, "naive": naive}).aic()[["aic", "basis"]].round(1)
                      aic                    basis
        corrected  3225.9  response given readings
        naive      3265.5  response given readings
        """
        fits = {label: fit for label, fit in self.fits.items() if isinstance(fit, LikelihoodFit)}
        if not fits:
            raise SpecificationError("AIC needs a maximised likelihood. Fit with method='mcem'.")
        if any(fit.prepared.specification.weights is not None for fit in fits.values()):
            raise SpecificationError(
                "A weighted likelihood has no AIC. Compare the estimates and their intervals, or "
                "the fits without weights=."
            )
        require_same_responses(fits)
        joint = _is_joint_basis(list(fits.values()))
        for fit in () if joint else fits.values():
            require_readings_first(fit.prepared, "Between fits of different readings, aic()")
        rows = [
            (f.loglik, f.n_parameters)
            if joint
            else (f.loglik_given_readings, _response_parameters(f))
            for f in fits.values()
        ]
        table = pd.DataFrame(rows, index=list(fits), columns=["loglik", "parameters"])
        aic = 2 * (table["parameters"] - table["loglik"])
        basis = "response" + (
            " given readings"
            if not joint
            else " and readings" * any(map(has_readings, fits.values()))
        )
        bases = [basis + ", pseudo-likelihood" * fit.result.is_pseudo for fit in fits.values()]
        for label in (label for label, fit in fits.items() if fit.result.is_pseudo):
            emit(no_aic(f"The fit {label!r}"))
        errors = [2 * fit.loglik_mcse for fit in fits.values()]
        return table.assign(aic=aic, difference=aic - aic.min(), mcse=errors, basis=bases)

    def loo(self, draws: int | None = None) -> pd.DataFrame:
        """Rank the posteriors by ``arviz.compare`` of their ``loo()``, best first.

        Unlike that function, it refuses fits of different data that have as many subjects.

        Parameters
        ----------
        draws
            Each posterior is thinned to this many. By default, all its draws are used.

        Returns
        -------
        DataFrame
            ArviZ's table, unrounded.

        Examples
        --------
        >>> models = {"with z": naive.model, "without": naive.model.replace(formula="y ~ w")}
        >>> fits = {label: x.fit("nuts", seed=1, progress=False) for label, x in models.items()}
        >>> list(bme.compare(fits).loo().index)
        ['with z', 'without']
        """
        from bayes_me.backend.compat import compare_unrounded

        fits = {label: fit for label, fit in self.fits.items() if isinstance(fit, PosteriorFit)}
        if len(fits) < 2:
            raise SpecificationError("loo() compares two or more posteriors. Fit by NUTS.")
        require_same_responses(fits)
        if not have_same_responses(fits, by_subject=True):
            raise SpecificationError(
                "loo() leaves out one subject at a time, and these fits have different subjects. "
                "Give all the same subject=. For independent rows, add covariance=None."
            )
        return compare_unrounded({label: fit.loo(draws) for label, fit in fits.items()})

    def _marked(self, label: str) -> str:
        return str(label) if self.fits[label].converged else f"{label} (not converged)"

    def page(self) -> Page:
        shown = pd.DataFrame(index=self.table.index.rename(None))
        if self._has_truth:
            shown["truth"] = self.table["truth"].map(format_number, na_action="ignore")
        for label in self.fits:
            shown[self._marked(label)] = with_errors(self.table[label].dropna(subset="estimate"))
        notes = [f"({label}) {text}" for label, fit in self.fits.items() for text in fit.warnings]
        parts = [*self._events(), *self._unlike()]
        return Page("Estimate (standard error)", [shown.fillna(""), *parts], notes)

    def _events(self) -> Iterator[str]:
        """Lines that name a binary response's event, on which the signs of its effects depend."""
        events = {label: event_of(fit.prepared) for label, fit in self.fits.items()}
        if len(distinct := set(events.values())) == 1:
            yield from (f"Event: {event}" for event in distinct if event)
        else:
            yield from (f"Event of {label}: {event}" for label, event in events.items() if event)

    def _unlike(self) -> Iterator[str]:
        """Lines that name the fits whose standard errors are over other clusters than the rest's.

        Standard errors over a few clusters differ from others by more than any correction.
        """
        clusters = {label: _n_clusters(fit) for label, fit in self.fits.items()}
        for label, count in clusters.items() if len(set(clusters.values())) > 1 else ():
            if count:
                yield (
                    f"The standard errors of {label} are a sandwich over {count:,} clusters, so "
                    "they are not like the others'."
                )


def _n_clusters(fit: Fit) -> int | None:
    return fit.result.standard_errors.n_clusters if isinstance(fit.result, Estimate) else None


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat({label: x[CORE_COLUMNS] for label, x in tables.items()}, axis=1, sort=False)


def _is_joint_basis(fits: Sequence[Fit]) -> bool:
    """Whether AIC is of the readings too.

    Not if the models of the truth differ only because the formulas do: a term would then be
    rewarded for predicting a true covariate, though it did nothing for the response.
    """
    if not have_same_readings(fits):
        return False
    if (
        have_same_truth_model(fits)
        or len({fit.prepared.specification.formula for fit in fits}) == 1
    ):
        return True
    if not any(fit.prepared.formulas.errors.differential for fit in fits):
        return False
    emit(
        SpecificationWarning(
            "These fits have different models of the true covariates, which follow the formula by "
            "default, so AIC scores those too. To compare the formulas alone, give all the same "
            "exposure= in errors=."
        )
    )
    return True


def _response_parameters(fit: Fit) -> int:
    """The number of free parameters of the response model."""
    data = as_sampled(fit.prepared)
    blocks = response_blocks(data)
    if data.covariates.controls is not None:
        blocks.append(data.covariates.controls.block)
    # Rates that only outside information determines cost this study nothing.
    if (own := data.response.readings) is not None and own.estimated and own.validated.any():
        blocks.append(rate_block(own, own.errors_possible))
    return len(set(names_of(blocks)) - set(data.specification.fixed))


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

    Returns
    -------
    Comparison
        It prints as a table of estimates and standard errors.

    Examples
    --------
    >>> study = bme.studies.simulate_counts(100, seed=1)
    >>> models = {"corrected": study.model(), "naive": study.model().naive()}
    >>> fits = {label: model.fit("gql", progress=False) for label, model in models.items()}
    >>> bme.compare(fits).table.loc["x1"].xs("estimate", level=1).round(2).to_dict()
    {'corrected': 0.26, 'naive': 0.16}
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
