"""A fit: its `Inference`, and its draws for ArviZ, its figures and its file."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

from bayes_me.backend.runtime import in_double_precision
from bayes_me.display import Displayed, Page
from bayes_me.exceptions import require_count
from bayes_me.parameters import names_of
from bayes_me.results.inference import Fitting, Inference
from bayes_me.results.parameters import Drawn, evenly

if TYPE_CHECKING:
    from bayes_me.results.plots.of_fit import FitPlots


class Fit(Inference[Fitting], Displayed):
    """What ``model.fit`` returns.

    Attributes
    ----------
    model
        The model that was fitted.
    method
        Such as ``"nuts"`` or ``"gee2"``.
    details
        What the method chose or measured, such as its quadrature rule.
    """

    @cached_property
    def idata(self) -> Any:
        """The draws, the observed responses and the constants, for any ArviZ function.

        A frequentist fit has draws of its normal approximation, as ``posterior.attrs`` says.
        """
        from bayes_me.backend.compat import as_inference_data
        from bayes_me.results.inference_data import responses

        groups = self._groups() | {"observed_data": responses(self.prepared.outcome)}
        return as_inference_data({name: group for name, group in groups.items() if len(group)})

    @in_double_precision
    def sample_posterior_predictive(self, draws: int | None = None, *, seed: int = 0) -> Any:
        """Add replicated responses to `idata`, and return that.

        They are those of new subjects who have the fitted ones' covariates and readings. By
        default there is one set for each of the posterior's draws.
        """
        from bayes_me.backend.compat import set_group
        from bayes_me.results.inference_data import responses

        chains, length = (self.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        if draws is not None:
            require_count("draws", draws)
        chosen = evenly(-(-(draws or chains * length) // chains), length)
        points = self.post_fit.complete.sample(chains * length).reshape(chains, length, -1)
        found = self.post_fit.replicate(points[:, chosen].reshape(-1, points.shape[-1]), seed)
        group = responses(self.prepared.outcome, found.reshape(chains, len(chosen), -1))
        set_group(self.idata, "posterior_predictive", group.assign_coords(draw=chosen))
        return self.idata

    @in_double_precision
    def sample_prior_predictive(self, draws: int = 500, *, seed: int = 0) -> Any:
        """Add draws of NUTS's prior, and the responses that they give, to `idata`. Returns that."""
        from bayes_me.backend.compat import set_group
        from bayes_me.model.priors import draw_prior
        from bayes_me.results.inference_data import parameter_groups, responses
        from bayes_me.results.post_fit import PostFit

        require_count("draws", draws, 2)
        require_count("seed", seed, 0)
        blocks, points = draw_prior(self.prepared, draws, seed)
        prior = PostFit(self.prepared, Drawn(names_of(blocks), points[None]))
        found = prior.replicate(points, seed)
        set_group(self.idata, "prior", parameter_groups(blocks, points[None])[0])
        set_group(self.idata, "prior_predictive", responses(self.prepared.outcome, found[None]))
        return self.idata

    @property
    def plot(self) -> "FitPlots":
        """Figures: ``fit.plot()``, ``fit.plot.odds_ratios()``, ``fit.plot.influence()``, ..."""
        from bayes_me.results.plots.of_fit import FitPlots

        return FitPlots(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its model and the columns of data that it uses, to a netCDF file.

        ``bayes_me.load`` opens it. An existing file is replaced only once the new one is whole.
        """
        from bayes_me.backend.compat import groups_of
        from bayes_me.io.saved_fits import SavedFit, write

        result = replace(self.result, details=self.details)
        source, groups = self.prepared.source, groups_of(self.idata)
        write(SavedFit(self.model.plain(), source, self.method, result, groups), path)

    @abstractmethod
    def _groups(self) -> dict[str, Any]:
        """The method's own part of `idata`."""

    def _footer(self) -> list[str]:
        return []

    def page(self) -> Page:
        state = "" if self.converged else " (NOT CONVERGED)"
        title = f"{self.method.upper()} fit of {self.prepared.specification.formula}{state}"
        return Page(title, [self.summary(), *self._footer()], self.warnings)
