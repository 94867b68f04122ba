"""The draws of a fit's parameters that an answer is worked out at, and their labels."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_me.exceptions import ConvergenceWarning, IdentificationWarning, counted, emit, listing
from bayes_me.integration.conditional import Sampled
from bayes_me.results.parameters import Approximated, Derived, Drawn, Request, evenly
from bayes_me.results.post_fit import PostFit
from bayes_me.types import Array

#: The dimension of an ordinal response's categories.
CATEGORY = "category"


class Thinned:
    """About ``draws`` of the draws in a fit's ``posterior``, spread evenly within each chain.

    Arrays of them have one axis for the draws, with chain after chain.
    """

    def __init__(self, fit: PostFit, posterior: xr.Dataset, draws: int | None) -> None:
        self._fit, self._attrs = fit, dict(posterior.attrs)
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        chosen = evenly(length if draws is None else -(-draws // chains), length)
        self._coords = {"chain": np.arange(chains), "draw": chosen}
        self._places = (length * np.arange(chains)[:, None] + chosen).ravel()
        self._total = chains * length

    def __len__(self) -> int:
        return len(self._places)

    def parameters(self, *, complete: bool = False) -> Array:
        """The draws of the fit's own parameters, or of `PostFit.complete`."""
        parameters = self._fit.complete if complete else self._fit.parameters
        return parameters.sample(self._total)[self._places]

    def points(self) -> Array:
        """The draws of `PostFit.values`, which have the effects of any groups too."""
        if isinstance(self._fit.parameters, Drawn):  # which thins in the same way, for less work
            return self._fit.points(len(self), 0)
        return self._fit.points(self._total, 0)[self._places]

    def derive(self, derived: Derived) -> Array:
        """The draws of functions of the fit's own parameters."""
        parameters = self._fit.parameters
        draws = np.array([*map(derived.function, self.parameters())])
        if isinstance(parameters, Approximated) and parameters.uncertainty.undetermined.any():
            is_lost = parameters.derive(derived, Request.level)["se"].isna().to_numpy()
            if is_lost.any():
                names = np.array(parameters.names)[parameters.uncertainty.undetermined].tolist()
                emit(
                    IdentificationWarning(
                        f"The fit has no standard error for {listing(names)}, so the draws that "
                        "depend on it are NaN. Hold the value with fixed=, or fit by NUTS."
                    )
                )
            draws[:, is_lost] = np.nan
        return draws

    def checked(self, found: Sampled) -> Array:
        """The draws of quantities that depend on latent values, with any warning that they need.

        Where the summary has no spread, they are NaN.
        """
        if found.n_poor:
            emit(
                ConvergenceWarning(
                    f"The latent values of {counted(found.n_poor, 'subject')} are far from "
                    "normal, so their draws are rough. NUTS with keep_latent=True draws them."
                )
            )
        self._fit.warn_if_undetermined("the draws are NaN")
        spread = self._fit.table(np.zeros(1), np.zeros((2, 1)), Request.level)[0, 1]
        return found.draws + spread

    def labelled(
        self, draws: Array, index: pd.Index, name: str, of_categories: str = CATEGORY
    ) -> xr.DataArray:
        """The (draws, quantities) values, with a dimension for each named level of their ``index``.

        The index has every combination of its levels. The level ``of_categories`` is `CATEGORY`.
        """
        coords: dict[str, Array] = dict(self._coords)
        for level in (level for level in index.names if level is not None):
            dim = CATEGORY if level == of_categories else str(level)
            is_taken = dim in coords  # as by a column called "draw"
            labels = pd.Index(index.get_level_values(level).unique().tolist()).to_numpy()
            coords[dim + "_" * is_taken] = labels
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(draws.reshape(shape), coords, list(coords), name, self._attrs)
