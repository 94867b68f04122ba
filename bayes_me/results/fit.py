"""A fit: its `Inference`, and its draws for ArviZ, its figures and its file."""

from abc import abstractmethod
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from bayes_me.backend.runtime import in_double_precision
from bayes_me.display import Displayed, Page
from bayes_me.exceptions import SpecificationError, require_choice, require_count
from bayes_me.results.inference import Inference
from bayes_me.results.methods.estimates import Fitting
from bayes_me.results.parameters import evenly
from bayes_me.results.printout import fit_page

if TYPE_CHECKING:
    from bayes_me.results.plots.of_fit import FitPlots


class Fit(Inference[Fitting], Displayed):
    """A fitted model, as ``model.fit`` returns it under every method.

    Printing it shows the estimates under headings. `summary` has them as a table.

    Attributes
    ----------
    model
        The model that was fitted.
    method
        Such as ``"nuts"`` or ``"gee2"``.
    details
        What the method chose or measured, such as its quadrature rule.

    Examples
    --------
    The examples of its methods use these two fits. ``w`` is a reading of a true covariate whose
    coefficient is 2.

    >>> data = bme.studies.simulate_glmm(200, 4, family="gaussian", seed=1).data
    >>> model = bme.GLMM(
    ...     "y ~ w + z + group * visit", data, subject="id", time="visit",
    ...     errors={"w": bme.Classical(sd=0.8)},
    ... )
    >>> fit = model.fit("mcem", progress=False)
    >>> naive = model.naive().fit("mcem", progress=False)
    >>> [f"{each.summary().loc['w', 'estimate']:.2f}" for each in (fit, naive)]
    ['1.99', '1.37']
    """

    _idata: Any = None
    _is_idata_complete = False

    @property
    def idata(self) -> Any:
        """The draws, the observed responses and the constants, for ArviZ.

        The manual's page on ArviZ lists the functions that apply. A frequentist fit has draws of
        its normal approximation, as ``posterior.attrs`` says.
        """
        from bayes_me.backend.compat import as_inference_data
        from bayes_me.results.inference_data import responses

        if self._idata is None:
            groups = self._groups() | {"observed_data": responses(self.prepared.response)}
            self.idata = as_inference_data({name: x for name, x in groups.items() if len(x)})
        if not self._is_idata_complete:  # only now, since it may need PyMC, and `load` does not
            self._complete(self._idata)
            self._is_idata_complete = True
        return self._idata

    @idata.setter
    def idata(self, data: Any) -> None:
        # Groups from a file of any version come this way too, and get today's order and marks.
        from bayes_me.backend.compat import groups_of, set_group
        from bayes_me.results.inference_data import in_row_order
        from bayes_me.results.pairing import guarded

        before = groups_of(data)
        groups = {name: in_row_order(x) if name == "posterior" else x for name, x in before.items()}
        has_levels = bool(self.prepared.effects.random.groups)
        for name, group in guarded(groups, has_levels=has_levels).items():
            if group is not before[name]:
                set_group(data, name, group)
        self._idata = data

    @in_double_precision
    def sample_posterior_predictive(
        self, draws: int | None = None, *, subjects: str = "new", seed: int = 0
    ) -> Any:
        """Add replicated responses to `idata`, each set from one draw of the parameters.

        Parameters
        ----------
        draws
            How many sets of responses. By default, one for each of the posterior's draws.
        subjects
            ``"new"`` subjects, in new groups, have only the fitted ones' covariates and readings.
            ``"known"`` ones also have their random effects, their groups' effects and their true
            covariates, drawn given all the data. Serial effects are new in both, like residuals.
        seed
            The same seed gives the same responses.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with the group ``posterior_predictive``, whose ``attrs`` have ``subjects``.

        Examples
        --------
        >>> fit.sample_posterior_predictive(100)["posterior_predictive"]["y"].shape
        (4, 25, 800)
        >>> fit.sample_posterior_predictive(100, subjects="known")["posterior_predictive"].attrs
        {'subjects': 'known'}
        """
        from bayes_me.backend.compat import set_group
        from bayes_me.results.inference_data import responses

        require_choice("value of subjects", subjects, ["new", "known"])
        chains, length = (self.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        if draws is not None:
            require_count("draws", draws)
        chosen = evenly(-(-(draws or chains * length) // chains), length)
        points = self.post_fit.complete.sample(chains * length).reshape(chains, length, -1)
        replicate = self.post_fit.replicate if subjects == "new" else self.post_fit.replicate_known
        found = replicate(points[:, chosen].reshape(-1, points.shape[-1]), seed)
        group = responses(self.prepared.response, found.reshape(chains, len(chosen), -1))
        group = group.assign_coords(draw=chosen).assign_attrs(subjects=subjects)
        set_group(self.idata, "posterior_predictive", group)
        self.idata = self.idata  # the setter renews the marks, which depend on the replicates
        return self.idata

    @in_double_precision
    def sample_prior_predictive(self, draws: int = 500, *, seed: int = 0) -> Any:
        """Add draws of NUTS's prior, and the responses that they give, to `idata`.

        Parameters
        ----------
        draws, seed
            How many, and the seed.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with the groups ``prior`` and ``prior_predictive``.

        Examples
        --------
        >>> fit.sample_prior_predictive(20)["prior_predictive"]["y"].shape
        (1, 20, 800)
        """
        from bayes_me.backend.compat import set_group
        from bayes_me.results.priors import prior_groups

        for name, group in prior_groups(self.prepared, draws, seed).items():
            set_group(self.idata, name, group)
        return self.idata

    def compute_log_prior(self) -> Any:
        """Add the prior's log-density at each draw to `idata`, for ``arviz.psense_summary``.

        There is a variable for each free parameter of ``model.pymc_model()``. A prior is a density
        of what it was stated for, such as ``error_sd``, and a default one of the parameter itself.
        `save` keeps it.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with the group ``log_prior``.

        Examples
        --------
        >>> bayes = fit.model.fit("nuts", seed=1, progress=False)
        >>> bayes.compute_log_prior()["log_prior"]["coefficient"].shape
        (4, 1000)
        """
        raise SpecificationError(
            f"compute_log_prior() needs a posterior, and {self.method.upper()} uses no prior. Fit "
            "by NUTS."
        )

    def compute_log_likelihood(self) -> Any:
        """Add each subject's log-likelihood to `idata`, for ``arviz.loo`` and ``arviz.compare``.

        It is that of the subject's responses given its readings, as in `loo`, at every draw of the
        posterior. `save` keeps it. ArviZ's functions that would pair it with rows, such as
        ``loo_pit``, raise: use `loo_predictive` for those.

        Returns
        -------
        InferenceData or DataTree
            `idata`, with the group ``log_likelihood``, whose last dimension is ``subject``.

        Examples
        --------
        >>> import arviz as az
        >>> bayes = fit.model.fit("nuts", seed=1, progress=False)
        >>> az.loo(bayes.compute_log_likelihood(), pointwise=True).pareto_k.shape
        (200,)
        """
        raise self._needs_posterior("compute_log_likelihood()")

    def loo(self, draws: int | None = None) -> Any:
        """ArviZ's cross-validation of a posterior, leaving out one subject's responses at a time.

        Each subject's responses are scored given its readings, with every latent value integrated
        out, so naive and corrected fits can be compared. ``compare(fits).loo()`` does that, and
        checks that they are of the same data. Effects of other groups count as parameters, so
        the subject is a new one in its own groups.

        Parameters
        ----------
        draws
            The posterior is thinned to this many. By default all draws are used, and the result is
            that of ``arviz.loo(fit.compute_log_likelihood(), pointwise=True)``.

        Returns
        -------
        ELPDData
            As from ``arviz.loo``, with a value for each subject.

        Examples
        --------
        >>> bayes = fit.model.fit("nuts", seed=1, progress=False)
        >>> bool(bayes.loo().pareto_k.max() < 0.7)
        True
        """
        raise self._needs_posterior("loo()")

    def loo_predictive(self, *, seed: int = 0) -> Any:
        """Predict each response from the posterior without any of its subject's responses.

        The subject is a new one with the same readings, in its own groups, and the draws are
        weighted as in `loo`. The result is apart from `idata`. It has no log-likelihood, so
        ArviZ's plain predictive checks give their leave-one-subject-out versions on it.

        Parameters
        ----------
        seed
            The same seed gives the same result.

        Returns
        -------
        InferenceData or DataTree
            With ``observed_data``, ``posterior_predictive`` resampled by the weights, and ``loo``.
            That group has each row's predictive ``mean`` and ``sd``, its ``pit`` (the chance of a
            lower response, with ties broken at random) and its subject's ``pareto_k``.

        Examples
        --------
        >>> bayes = fit.model.fit("nuts", seed=1, progress=False)
        >>> pit = bayes.loo_predictive()["loo"]["pit"]
        >>> pit.shape, round(float(pit.mean()), 1)
        ((800,), 0.5)
        """
        raise self._needs_posterior("loo_predictive()")

    def _needs_posterior(self, what: str) -> SpecificationError:
        return SpecificationError(
            f"{what} needs a posterior, and {self.method.upper()} has none. Fit by NUTS, or "
            "compare fits by MCEM with compare(...).aic() or .lrt()."
        )

    @property
    def plot(self) -> "FitPlots":
        """Figures: ``fit.plot()``, ``fit.plot.effect("w")``, ``fit.plot.influence()`` and more."""
        from bayes_me.results.plots.of_fit import FitPlots

        return FitPlots(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its model and the columns of data that it uses, to a netCDF file.

        ``bayes_me.load`` opens it. An existing file is replaced only once the new one is whole.

        Parameters
        ----------
        path
            A file in a folder that exists.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     bme.load(f"{folder}/fit.nc").summary().equals(fit.summary())
        True
        """
        from bayes_me.backend.compat import groups_of
        from bayes_me.io.migration import FORMER_RULES
        from bayes_me.io.saved_fits import SavedFit, write
        from bayes_me.results.pairing import for_file

        result = replace(self.result, details=self.details)
        source, groups = self.prepared.source, for_file(groups_of(self.idata))
        model = self.model.plain()
        if self.prepared.specification.former_rules:
            model[FORMER_RULES] = True
        write(SavedFit(model, source, self.method, result, groups), path)

    def _complete(self, idata: Any) -> None:
        """Add to `idata` whatever follows from its draws, and a file may lack."""

    @abstractmethod
    def _groups(self) -> dict[str, Any]:
        """The method's own part of `idata`."""

    @abstractmethod
    def _method_lines(self) -> list[str]:
        """The printout's lines on how the model was fitted."""

    def page(self) -> Page:
        return fit_page(self, self._method_lines())
