"""What every model does with ``fit``, ``priors`` and ``fixed``."""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from math import inf
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeVar
from warnings import catch_warnings

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.runtime import in_double_precision, one_blas_thread
from bayes_me.exceptions import (
    BayesMeWarning,
    IdentificationWarning,
    SpecificationError,
    SpecificationWarning,
    emit,
    is_number,
    listing,
    require_choice,
    require_count,
    unknown,
)
from bayes_me.models.arguments import require_argument
from bayes_me.panel.formula import parse_formula
from bayes_me.panel.new_rows import Fitted
from bayes_me.parameters import Block
from bayes_me.results.display import Displayed
from bayes_me.results.fit import Fit
from bayes_me.results.parameters import Parameters
from bayes_me.results.posterior import PosteriorFit
from bayes_me.results.postfit import Observed, PostFit

if TYPE_CHECKING:
    from bayes_me.results.derived import Derived
    from bayes_me.target import Target

#: A fit finds these by name, so no coefficient may have one.
_SCALARS = {"var_subject", "var_residual", "dispersion", "rho", "attenuation"}
Options = TypeVar("Options")
#: ``method(options, seed, progress)``
Method = Callable[[Mapping[str, Any], int, bool], Fit]


class Model(Displayed):
    """An immutable specification with its data. Building one compiles nothing."""

    formula: str
    subject: str
    time: str | None
    _errors: dict[str, Any]
    _priors: dict[str, Any]
    _fixed: dict[str, float]
    #: Has ``source``, a copy of the user's columns, and ``panel``.
    _data: Any
    #: The warnings that the constructor gave. Every fit keeps them too.
    _notes: tuple[Warning, ...]

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A model cannot be changed. Build a new one with another {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A model cannot be changed.")

    @property
    def errors(self) -> Mapping[str, Any]:
        """The description of each error-prone column."""
        return dict(self._errors)

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors that were passed."""
        return MappingProxyType(self._priors)

    @property
    def fixed(self) -> Mapping[str, float]:
        """The parameters that are held at a value."""
        return MappingProxyType(self._fixed)

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with other values for some arguments of its constructor.

        Priors and fixed values are kept for the parameters that the new model still has. A model
        keeps only the columns that it uses, so pass ``data=`` too if the change needs others.

        Examples
        --------
        >>> simpler = model.replace(covariance=RandomIntercept())
        """
        for name in changes:
            require_argument(name, list(inspect.signature(type(self)).parameters))
        arguments = self._arguments | {"data": self._data.source, "priors": None, "fixed": None}
        arguments |= changes
        inherited = {k: getattr(self, k) for k in ("priors", "fixed") if k not in changes}
        if any(inherited.values()):
            with catch_warnings(action="ignore", category=BayesMeWarning):
                bare = type(self)(**arguments)
            still = set(bare._open_names) - {*bare.priors, *bare.fixed}
            for argument, statements in inherited.items():
                arguments[argument] = {k: v for k, v in statements.items() if k in still}
        return type(self)(**arguments)

    @in_double_precision
    def fit(
        self,
        method: str = "nuts",
        *,
        seed: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Fit:
        """Fit the model.

        Parameters
        ----------
        method
            ``"nuts"``, or a frequentist method of the model.
        seed
            The same seed gives the same result.
        progress
            Show a progress bar.
        **options
            The method's own. For NUTS: ``draws=1000``, ``tune=300``, ``chains=4``, ``cores``,
            ``max_treedepth=10`` and ``target_accept``. By default that is 0.8, and the chains run
            again at 0.95 if any draw diverges. ``keep_latent=True`` adds each draw of the true
            covariates and random effects to ``idata``, which takes more time and memory. The model
            lists the other methods' options.

        Warns
        -----
        ConvergenceWarning, IdentificationWarning
            If the result cannot be trusted. ``fit.warnings`` keeps every message.
        """
        methods = {"nuts": self._fit_nuts, **self._frequentist_methods()}
        require_choice("method", method, list(methods))
        if seed is not None:
            require_count("seed", seed, 0)
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else int(seed)
        with one_blas_thread():
            fit = methods[method](options, seed, bool(progress))
        unused = self._unused_statements(method, fit)
        fit._raised = (
            *unused,
            *map(self._explained, fit._raised),
            *self._detail_warnings(fit.details),
        )
        for warning in fit._raised:
            emit(warning)
        return fit

    @in_double_precision
    def pymc_model(self) -> Any:
        """A new ``pm.Model``, to inspect, extend or sample yourself.

        If it integrates by quadrature, the rule is the one that is accurate at the posterior mode,
        which takes a few seconds to find.
        """
        from bayes_me.bayes.pilot import run_pilot

        target, _ = self._target()
        if len(target.rules) > 1 and target.model.free_RVs:
            run_pilot(target).set_rule()
        return target.model

    def plot_trajectories(
        self,
        column: str | None = None,
        *,
        by: str | None = None,
        most: int = 60,
        ax: Any = None,
    ) -> Any:
        """Draw a line for each subject and the mean over time, and return the ``Axes``.

        Parameters
        ----------
        column
            One that the model uses. By default, the response.
        by
            A column whose values split the subjects into groups, each with its own trend.
        most
            The number of subjects to draw. The trend is that of all.
        """
        from bayes_me.results.plots.data import trajectories

        return trajectories(self._fitted, column or self._observed.name, by, most, ax)

    @abstractmethod
    def naive(self) -> Self:
        """The same model, with the readings taken for the truth."""

    @property
    @abstractmethod
    def _names(self) -> list[str]:
        """Every parameter."""

    @property
    def _arguments(self) -> dict[str, Any]:
        """Those of the constructor, but for the data."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "data"}

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data.source, self._data.panel, self.subject, self.time)

    @property
    @abstractmethod
    def _observed(self) -> Observed: ...

    @abstractmethod
    def _after(self, parameters: Parameters) -> PostFit: ...

    def _specification(self) -> dict[str, Any]:
        from bayes_me.models.specification import specify

        return specify(self)

    def _prior_draws(self, count: int, seed: int) -> tuple[list[Block], Array]:
        from bayes_me.bayes.prior import draw_prior

        target = self._target()[0]
        blocks = [block for block in (*target.blocks, *target.nuisance) if block.names]
        return blocks, draw_prior(target.model, blocks, count, seed)

    @property
    def _open_names(self) -> list[str]:
        """The parameters that ``priors=`` and ``fixed=`` may name."""
        return self._names

    @abstractmethod
    def _check_statements(self) -> None: ...

    def _finish(self, priors: Any, fixed: Any, notes: Sequence[Warning]) -> None:
        """The end of a constructor."""
        statements = {"_priors": as_dict(priors, "priors"), "_fixed": as_dict(fixed, "fixed")}
        self.__dict__.update(statements)
        if taken := _SCALARS & set(map(str, parse_formula(self.formula)[1].parsed)):
            raise SpecificationError(f"A parameter is named {min(taken)!r}. Rename that column.")
        self._check_statements()
        self.__dict__.update(_notes=(*notes, *self._doubts()))
        for warning in self._notes:
            emit(warning)

    def _doubts(self) -> Iterable[Warning]:
        """Where the data speak against the specification."""
        return ()

    def _unused_statements(self, method: str, fit: Fit) -> Iterator[Warning]:
        if method == "nuts":
            return
        if self._priors:
            yield SpecificationWarning(
                f"{method.upper()} takes no priors, so it ignores those for "
                f"{listing(self._priors)}. Fit by NUTS to use them, or hold a value with fixed=."
            )
        # Ordinal asks for an attenuation beside a fixed association, so that both methods fit.
        if unused := [n for n in self._fixed if n not in fit._index and n != "attenuation"]:
            yield SpecificationWarning(
                f"{method.upper()} has no parameter {listing(unused)}, so fixed= does not affect "
                "its estimates there. A likelihood method would use that value."
            )

    def _explained(self, warning: Warning) -> Warning:
        """With better advice, if a parameter is weakly determined because its readings are poor."""
        for column, cause in self._poor_readings() if hasattr(warning, "names") else ():
            own = {name for name in vars(warning)["names"] if name in self._terms_of(column)}
            if own:
                return IdentificationWarning(
                    f"{vars(warning)['finding']} {cause} Check the stated error. If it is right, "
                    "only better readings, more subjects or a prior under NUTS can help."
                )
        return warning

    @abstractmethod
    def _poor_readings(self) -> Iterator[tuple[str, str]]:
        """Each error-prone column whose readings say little of the truth, with a sentence."""

    @abstractmethod
    def _terms_of(self, column: str) -> Collection[str]:
        """The coefficients that depend on an error-prone column."""

    def _detail_warnings(self, details: Mapping[str, Any]) -> Iterable[Warning]:
        """The model's own checks of what any method measured."""
        return ()

    def _fitted_by_time(self, values: Mapping[str, float]) -> Any:
        raise SpecificationError("Only PoissonAR has fitted moments by time.")

    def _population_averaged(self, names: Sequence[str]) -> "Derived":
        raise SpecificationError(
            "population_averaged() is for a GLMM. This model's effects need no averaging."
        )

    def _covariance_matrices(self, names: Sequence[str], visits: Any) -> "Derived":
        raise SpecificationError("Only a GLMM has the matrices T, D and Sigma.")

    @abstractmethod
    def _target(self, *, with_latent: bool = False) -> tuple["Target", list[Warning]]:
        """The PyMC model, and warnings about what of the specification it leaves out."""

    @abstractmethod
    def _frequentist_methods(self) -> Mapping[str, Method]: ...

    @abstractmethod
    def _posterior_warnings(self, draws: Mapping[str, Array]) -> Sequence[Warning]:
        """The model's own checks of a posterior."""

    def _fit_nuts(self, options: Mapping[str, Any], seed: int, progress: bool) -> Fit:
        from bayes_me.bayes.nuts import NutsOptions, sample

        settings = parse_options(NutsOptions, "nuts", options)
        target, warnings = self._target(with_latent=settings.keep_latent)
        posterior = sample(target, settings, seed=seed, progress=progress)
        warnings += self._posterior_warnings(posterior.draws)
        return PosteriorFit(self, posterior, warnings)


def parse_options(kind: type[Options], method: str, options: Mapping[str, Any]) -> Options:
    """Build a method's dataclass of options, refusing names that it does not have."""
    valid = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for name in options:
        if name not in valid:
            raise SpecificationError(unknown(f"option of {method}", name, valid))
    return kind(**options)


def piles_at_zero(draws: Array) -> bool:
    """The ratio is 1.3 for a half-normal, the posterior when the best estimate is exactly zero."""
    return bool(draws.mean() < 1.5 * draws.std())


def as_dict(value: Any, argument: str) -> dict[str, Any]:
    """A private copy of an optional mapping."""
    if not (value is None or isinstance(value, Mapping)):
        raise SpecificationError(f"{argument}= takes a dict by name, not {type(value).__name__}.")
    return dict(value or {})


def check_statements(
    priors: Mapping[str, Any],
    fixed: Mapping[str, Any],
    names: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    may_be_zero: Sequence[str] = (),
) -> None:
    """Check ``priors=`` and ``fixed=`` against the parameters and their open ranges."""
    if clashes := {name for name in names if names.count(name) > 1}:
        raise SpecificationError(f"Two parameters are named {min(clashes)!r}. Rename that column.")
    for name in [*priors, *fixed]:
        require_choice("parameter", name, names)
        if name in priors and name in fixed:
            raise SpecificationError(f"{name!r} is in both priors= and fixed=. Keep one.")
    for name, value in fixed.items():
        low, high = bounds.get(name, (-inf, inf))
        if not (is_number(value) and (low < value < high or (value == 0 and name in may_be_zero))):
            within = f" {'of at least' if name in may_be_zero else 'above'} {low:g}" * (low > -inf)
            within += f" and below {high:g}" if high < inf else ""
            raise SpecificationError(f"fixed[{name!r}] must be a number{within}, not {value!r}.")
    for name, prior in priors.items():
        from bayes_me.models.priors import check_prior

        check_prior(name, prior, bounds.get(name, (-inf, inf)))
