"""What the user knows about the error of one continuous column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import inf
from typing import Any, Literal

from bayes_me.exceptions import SpecificationError, is_number, listing, require_choice
from bayes_me.specification.external import private_table, shown
from bayes_me.specification.formula import require_intercept

#: The ways to state the size of an error.
SIZES = ("sd", "variance", "reliability")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousError:
    """The base of `Classical`, `Calibrated` and `Berkson`, with the arguments that they share."""

    sd: Any = None
    variance: Any = None
    correlation: Any = 0.0
    level: Literal["visit", "subject"] = "visit"
    truth: str | None = None
    validation: Any = None

    def __post_init__(self) -> None:
        require_choice("level", self.level, ["visit", "subject"])
        if hasattr(self.correlation, "owner"):
            from bayes_me.specification.priors import check_prior

            check_prior("correlation", self.correlation, (0, 1))
        elif not (is_number(self.correlation) and 0 <= self.correlation <= 1):
            raise SpecificationError(
                "correlation= is the share of the error variance that persists within a subject, "
                f"so it must be between 0 and 1, not {self.correlation!r}."
            )
        if not (self.truth is None or isinstance(self.truth, str)):
            raise SpecificationError("truth= takes the name of a column.")
        if len(sizes := stated_sizes(self)) > 1:
            raise SpecificationError(f"Give the error's size once, not as {listing(sizes)}.")
        for argument, value in sizes.items():
            _check_size(argument, value)
        object.__setattr__(self, "validation", private_table(self.validation))
        if self.validation is not None:
            _check_validation(self)

    def __repr__(self) -> str:
        given = [f for f in fields(self) if not _is_default(getattr(self, f.name), f.default)]
        parts = (f"{f.name}={shown(getattr(self, f.name))}" for f in given)
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReadingError(ContinuousError):
    """The base of the errors in which a reading scatters around a function of the truth."""

    reliability: Any = None
    replicates: Sequence[str] | None = None
    exposure: str | None = None
    drift: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("value of drift", self.drift, [True, False])
        if self.drift and self.level == "subject":
            raise SpecificationError(
                "level='subject' says that the truth is constant, and drift=True that it moves. "
                "Keep one."
            )
        if self.replicates is not None:
            names = tuple(self.replicates) if hasattr(self.replicates, "__iter__") else ()
            valid = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
            if isinstance(self.replicates, str) or not (names and valid):
                raise SpecificationError(
                    "replicates= takes a list of different column names, such as ['w1', 'w2']."
                )
            object.__setattr__(self, "replicates", names)
        require_intercept(self.exposure, "exposure=")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Classical(ReadingError):
    """A classical error: reading = truth + error, with a normal error independent of all else.

    State the error's size, or give data that determine it: ``replicates``, ``truth``, or
    ``level="subject"`` with several readings a subject. All arguments are keywords.

    Parameters
    ----------
    sd, variance
        A number; the name of a column with each row's value, where zero means exact; or, for NUTS,
        a prior such as ``pm.LogNormal.dist(0, 0.2)``.
    reliability
        var(truth) / var(reading), as a number or a prior.
    correlation
        The share of the error variance that persists within a subject: a number or, for NUTS, a
        prior such as ``pm.Beta.dist(2, 6)``.
    level
        The level at which the truth varies: ``"subject"`` if it is constant, so that the visits are
        replicates. If no subject's reading ever changes, it counts as one reading.
    replicates
        Columns with several readings of the same truth, in which gaps are allowed. The key in
        ``errors`` then names the true covariate, and need not be a column.
    truth
        A column with the true value on validated rows and NaN elsewhere.
    validation
        Another study's DataFrame, with a row for each person and the columns of the readings and
        of ``truth`` or ``replicates``. It informs the error alone, and not the law of the truth.
        Your own data then need only one reading.
    exposure
        The terms that the mean of the truth depends on. By default they are the error-free terms of
        the response formula. ``"1"`` leaves them out, which biases their coefficients if they
        correlate with the truth.
    drift
        Let near visits have similar true values: the truth's visit effects then have the
        correlation ``exposure_rho ** (time apart)``. By default they are independent.

    References
    ----------
    Carroll, R. J., Ruppert, D., Stefanski, L. A. and Crainiceanu, C. M. (2006). *Measurement Error
    in Nonlinear Models: A Modern Perspective*. Chapman & Hall/CRC.

    Examples
    --------
    The error's size is known, from its standard deviation or from the reading's reliability:

    >>> bme.Classical(sd=0.8)
    Classical(sd=0.8)
    >>> from_a_paper = bme.Classical(reliability=0.7)

    It is estimated, from two readings at each visit, from the visits themselves, or from the rows
    that also have the true value:

    >>> twice = bme.Classical(replicates=["sbp1", "sbp2"])
    >>> constant = bme.Classical(level="subject")
    >>> validated = bme.Classical(truth="biomarker")
    """


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibrated(ReadingError):
    """A biased instrument: reading = intercept + slope truth + coefficients . terms + error.

    With ``truth``, whichever of these is not given is estimated. Without it, they default to 0, 1
    and none.

    Parameters
    ----------
    intercept, slope
        The known intercept and slope of the reading on the truth.
    coefficients
        The known coefficients of the bias by term, such as ``{"age": 0.02}``.
    formula
        Error-free terms that the bias depends on. By default, the columns in ``coefficients``.
        They join the default ``exposure``. The response among them makes the error differential.
    sd, variance, reliability, correlation
        The error that is left beside the bias, as in `Classical`. Its size is in the reading's
        units.
    truth, validation, replicates
        The data that determine the bias and the error, as in `Classical`.
    level, exposure, drift
        The law of the truth, as in `Classical`.

    References
    ----------
    Carroll, R. J., Ruppert, D., Stefanski, L. A. and Crainiceanu, C. M. (2006). *Measurement Error
    in Nonlinear Models: A Modern Perspective*. Chapman & Hall/CRC.

    Examples
    --------
    An instrument whose bias is known, and a self-report whose bias differs by sex and is estimated
    from the rows that were also measured:

    >>> known = bme.Calibrated(intercept=2.0, slope=0.8, sd=0.5)
    >>> estimated = bme.Calibrated(truth="measured_weight", formula="1 + sex")
    """

    intercept: float | None = None
    slope: float | None = None
    coefficients: Mapping[str, float] | None = None
    formula: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.coefficients, Mapping | None):
            raise SpecificationError("coefficients= takes a dict by term, such as {'age': 0.02}.")
        object.__setattr__(self, "coefficients", dict(self.coefficients or {}) or None)
        given = {"intercept": self.intercept, "slope": self.slope, **(self.coefficients or {})}
        for name, value in given.items():
            if not (value is None or is_number(value)):
                raise SpecificationError(f"The calibration's {name} must be a number: {value!r}.")
        if self.slope == 0:
            raise SpecificationError("With slope=0 the reading says nothing about the truth.")
        if self.truth is None and all(value is None for value in given.values()):
            raise SpecificationError(
                "The readings alone cannot tell how they are biased. Give intercept= and slope=, "
                "or truth= (a validation column)."
            )
        require_intercept(self.formula, "formula=")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Berkson(ContinuousError):
    """A Berkson error: truth = assigned value + error.

    It arises, for example, when everyone in an area is given its mean exposure.

    Parameters
    ----------
    sd, variance
        The spread of the truth around the assigned value: a number, a column or a prior, as in
        `Classical`.
    correlation
        The share of the error variance that persists within a subject, as in `Classical`.
    truth
        A column with the true value on validated rows and NaN elsewhere. With this alone, the size
        is estimated.
    validation
        Another study's DataFrame, with the assigned value and ``truth``.
    level
        The level at which the assigned value and the truth vary: ``"subject"`` if they are constant
        within a subject.

    References
    ----------
    Carroll, R. J., Ruppert, D., Stefanski, L. A. and Crainiceanu, C. M. (2006). *Measurement Error
    in Nonlinear Models: A Modern Perspective*. Chapman & Hall/CRC.

    Examples
    --------
    >>> bme.Berkson(sd=0.5, correlation=0.3)
    Berkson(sd=0.5, correlation=0.3)
    """


def own_columns(name: str, error: Any) -> list[str]:
    """The columns with the readings of ``name``, for an error of any kind."""
    return list(getattr(error, "replicates", None) or [name])


def stated_sizes(error: ContinuousError) -> dict[str, Any]:
    """An error's stated size, if any, under the key ``sd``, ``variance`` or ``reliability``."""
    values = {name: getattr(error, name, None) for name in SIZES}
    return {name: value for name, value in values.items() if value is not None}


def stated_size(error: ContinuousError) -> tuple[str, Any]:
    """The one argument that states the size, and its value. Without one, ``""`` and None."""
    return next(iter(stated_sizes(error).items()), ("", None))


def size_prior(error: ContinuousError) -> tuple[str, Any] | None:
    """The argument that gives the error's size a prior, and that prior, or None."""
    return next(((k, v) for k, v in stated_sizes(error).items() if hasattr(v, "owner")), None)


def error_priors(error: ContinuousError) -> dict[str, Any]:
    """Each prior that an error was stated with, by its argument."""
    given = {**stated_sizes(error), "correlation": error.correlation}
    return {argument: value for argument, value in given.items() if hasattr(value, "owner")}


def _check_size(argument: str, value: Any) -> None:
    is_share = argument == "reliability"
    if hasattr(value, "owner"):
        from bayes_me.specification.priors import check_prior

        check_prior(argument, value, (0, 1 if is_share else inf))
    elif is_share and not (is_number(value) and 0 < value <= 1):
        raise SpecificationError(f"reliability= must be above 0 and at most 1, not {value!r}.")
    elif not (isinstance(value, str) or (is_number(value) and value >= 0)):
        raise SpecificationError(
            f"{argument}= must be a number that is not negative, the name of a column, or a prior, "
            f"not {value!r}."
        )


def _check_validation(error: ContinuousError) -> None:
    if error.truth is None and getattr(error, "replicates", None) is None:
        raise SpecificationError(
            "validation= needs truth= or replicates=, to name the columns that it has."
        )
    if any(isinstance(size, str) for size in stated_sizes(error).values()):
        raise SpecificationError(
            "A column of sizes describes your own rows, and cannot apply to those of validation=. "
            "Give one size for both studies, or none."
        )


def _is_default(value: Any, default: Any) -> bool:
    return value is None if default is None else value == default
