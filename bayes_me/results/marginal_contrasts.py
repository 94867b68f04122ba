"""Differences and ratios between standardised means."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_me.exceptions import SpecificationError, SpecificationWarning, emit, listing
from bayes_me.parameters import Names, listed
from bayes_me.results.marginal_means import grid_of, index_of, means_on
from bayes_me.results.parameters import Approximated, Derived
from bayes_me.results.post_fit import PostFit
from bayes_me.types import Array


class ComparedMeans:
    """The marginal means at each value ``of`` a column, to be compared with the reference's.

    ``noun`` names the comparison in messages. The rest is as in ``fit.marginal_differences``.
    """

    def __init__(
        self,
        fit: PostFit,
        noun: str,
        of: str,
        by: Names,
        at: Mapping[str, Any] | None,
        reference: Any,
        over: str | None,
    ) -> None:
        grid = grid_of(fit.data, [*listed(by), of], at)
        values = grid.pop(of)
        if len(values) < 2:
            raise SpecificationError(f"A {noun} needs two values of {of!r}. List them in at=.")
        if reference is not None and reference not in values:
            raise SpecificationError(f"reference= must be one of the values of {of!r}: {values}.")
        self._first = values.pop(0 if reference is None else values.index(reference))
        self._fit, self._grid, self._of, self._others = fit, grid, of, values
        self._means = means_on(fit, grid | {of: [self._first, *values]}, over)

    def differences(self) -> Derived:
        """Each other value's mean less the reference's."""
        return self._contrasts(lambda means: means, "-")

    def log_ratios(self) -> Derived:
        """The logarithm of each other value's mean over the reference's."""
        return self._contrasts(self._logarithms, "/")

    def warn_if_near_zero(self, level: float) -> None:
        """Warn if a mean may be zero, where a ratio has no bounds and the delta method fails."""
        parameters = self._fit.parameters
        if not (isinstance(parameters, Approximated) and self._fit.data.response.link.is_identity):
            return
        if (is_near := parameters.derive(self._means, level)["lower"].to_numpy() <= 0).any():
            emit(
                SpecificationWarning(
                    f"The interval of the mean reaches zero at {self._cells(is_near)}, so that of "
                    "the ratio cannot be trusted. Use marginal_differences()."
                )
            )

    def _contrasts(self, scale: Callable[[Array], Array], sign: str) -> Derived:
        data, means = self._fit.data, self._means
        shape = -1, len(self._others) + 1, data.response.n_means

        def contrasts(point: Array) -> Array:
            table = scale(means.function(point)).reshape(shape)
            return (table[:, 1:] - table[:, :1]).ravel()

        labels = [f"{value} {sign} {self._first}" for value in self._others]
        index = index_of(data, self._grid | {self._of: labels})
        return Derived(index, contrasts, most_draws=means.most_draws)

    def _logarithms(self, means: Array) -> Array:
        if (means <= 0).any():
            raise SpecificationError(
                f"A ratio needs positive means, and the mean at {self._cells(means <= 0)} is zero "
                "or negative, as estimated or in some draws. Use marginal_differences()."
            )
        return np.log(means)

    def _cells(self, marks: Array) -> str:
        cells = self._means.index[marks].to_frame(index=False).to_dict("records")
        return listing(", ".join(f"{name} = {x}" for name, x in cell.items()) for cell in cells)
