"""The simulation designs of Hoque and Torabi's paper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import skewnorm

from bayes_me.api.glmm import GLMM
from bayes_me.exceptions import SpecificationError, require_choice, require_count
from bayes_me.specification.covariances import Cholesky
from bayes_me.specification.errors import Classical
from bayes_me.studies.simulation import Simulation, attended, checked_values
from bayes_me.types import Array

_FAMILIES = ("bernoulli", "poisson", "gaussian")


@dataclass(frozen=True)
class _Part:
    """A term's name, its value in the paper, and its column from the step or time and the group."""

    name: str
    value: float
    column: Callable[[float, Array], Array | float]


def _first_order(group: str, values: Sequence[float]) -> list[_Part]:
    return [
        _Part("I(step == 1)", values[0], lambda step, g: step == 1),
        _Part(f"I(step == 1):{group}", values[1], lambda step, g: (step == 1) * g),
    ]


def _by_group(group: str, values: Sequence[float]) -> list[_Part]:
    return [_Part("Intercept", values[0], lambda t, g: 1), _Part(group, values[1], lambda t, g: g)]


_SECOND_ORDER = [
    _Part("I(step == 1)", 0.5, lambda step, g: step == 1),
    _Part("I(step == 2)", 0.3, lambda step, g: step == 2),
    _Part("I(step == 2):group", 0.2, lambda step, g: (step == 2) * g),
]
_QUADRATIC = [
    _Part("Intercept", 0.5, lambda step, g: 1),
    _Part("step:group", 0.3, lambda step, g: step * g),
    _Part("I(step ** 2):group", 0.2, lambda step, g: step**2 * g),
]
_OVER_TIME = [
    _Part("Intercept", 0.05, lambda t, g: 1),
    _Part("time", 0.1, lambda t, g: t),
    _Part("I(time ** 2)", 0.2, lambda t, g: t**2),
]
_DESIGNS = {
    "eq13": (_first_order("group", (0.5, 0.3)), _by_group("group", (0.1, 0.2))),
    "model1": (_SECOND_ORDER, _by_group("group", (0.1, 0.2))),
    "model2": (_QUADRATIC, _by_group("group", (0.1, 0.2))),
    "model3": (_QUADRATIC, _OVER_TIME),
}


def simulate_glmm(
    n_subjects: int = 350,
    n_visits: int = 5,
    *,
    design: str = "eq13",
    error_sd: float = 0.8,
    error: str = "normal",
    coefficients: Sequence[float] | None = None,
    garp: Sequence[float] | None = None,
    innovation: Sequence[float] | None = None,
    family: str = "bernoulli",
    dropout: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate eq. (12) of Hoque and Torabi's paper, with a reading w of the true x.

    ::

        logit P(y = 1) = b_0 + b_x x + b_z z + b_g group + u
        x = 1 + N(0, 1) a subject + N(0, 1) a visit
        z = N(0, 0.5^2) a subject + N(0, 0.5^2) a visit

    Parameters
    ----------
    n_subjects, n_visits
        The numbers of subjects, and of rows for each.
    design
        The covariance of u: ``"eq13"``, or ``"model1"`` to ``"model3"`` of the paper's Case 2. The
        GARPs of Models 2 and 3 are explosive, as published.
    error_sd
        The standard deviation of w - x.
    error
        ``"normal"``, with ``error_sd``. ``"skew-normal"`` is Case 1 as printed: location 0, scale
        10 and shape 15, so its mean is 7.96 and its SD 6.05, and ``error_sd`` is not used.
        ``"centred-skew-normal"`` has that shape, a mean of zero and ``error_sd``.
    coefficients
        (b_0, b_x, b_z, b_g). The paper's are (1, 2, 2, 2), and (1, 1, 2, 2) in Case 1.
    garp, innovation
        Other values for the design's terms.
    family
        ``"bernoulli"`` as in the paper, ``"poisson"``, or ``"gaussian"`` with no further residual.
    dropout
        The share of subjects who leave, completely at random, at a visit after the first.
    seed
        A number or a NumPy generator. The same seed gives the same data.

    Returns
    -------
    Simulation
        ``data`` has ``id``, ``visit``, ``time`` = (visit - 1) / 10, ``group``, ``z``, ``w`` and
        ``y``. ``latent`` has ``x`` and ``u``. Its model knows the error's variance.

    References
    ----------
    Hoque, M. E. and Torabi, M. Modeling the random effects covariance matrix for longitudinal data
    with covariates measurement error.

    Examples
    --------
    >>> study = bme.studies.simulate_glmm(100, family="gaussian", seed=1)
    >>> list(study.data.columns)
    ['id', 'visit', 'time', 'group', 'z', 'w', 'y']
    >>> print(f"{(study.data['w'] - study.latent['x']).std():.1f}")
    0.8
    """
    require_count("n_subjects", n_subjects)
    require_count("n_visits", n_visits)
    require_choice("design", design, list(_DESIGNS))
    require_choice("error", error, ["normal", "skew-normal", "centred-skew-normal"])
    require_choice("family", family, _FAMILIES)
    if not (isinstance(error_sd, Real) and 0 <= error_sd < np.inf):
        raise SpecificationError(f"error_sd must be a number that is not negative: {error_sd!r}.")
    default = (1, 1 if error == "skew-normal" else 2, 2, 2)
    beta = checked_values("coefficients", coefficients, default)
    garp_parts, innovation_parts = _DESIGNS[design]
    garp_parts = _with_values("garp", garp, garp_parts)
    innovation_parts = _with_values("innovation", innovation, innovation_parts)

    rng, shape = np.random.default_rng(seed), (n_subjects, n_visits)
    subject, visit = np.indices(shape)
    group = (subject >= n_subjects // 2).astype(int)
    z = rng.normal(0, 0.5, (n_subjects, 1)) + rng.normal(0, 0.5, shape)
    x = 1 + rng.normal(size=(n_subjects, 1)) + rng.normal(size=shape)
    u = _effects(garp_parts, innovation_parts, group[:, 0], visit[0] / 10, rng)
    y = _responses(beta[0] + beta[1] * x + beta[2] * z + beta[3] * group + u, family, rng)
    skewed = skewnorm(15, scale=10)
    noise = rng.normal(0, error_sd, shape) if error == "normal" else skewed.rvs(shape, rng)
    if error == "centred-skew-normal":
        noise = (noise - skewed.mean()) * error_sd / skewed.std()
    sd = float(skewed.std()) if error == "skew-normal" else error_sd

    columns = {"id": subject + 1, "visit": visit + 1, "time": visit / 10, "group": group}
    columns |= {"z": z, "w": x + noise, "y": y}
    seen = attended(n_subjects, n_visits, dropout, rng)
    truth = dict(zip(["Intercept", "w", "z", "group"], beta, strict=True))
    truth |= _named(garp_parts, innovation_parts)
    truth |= {"error_var[w]": sd**2, "reliability[w]": 2 / (2 + sd**2)}
    truth |= {"exposure[w|Intercept]": 1, "exposure[w|z]": 0, "exposure[w|group]": 0}
    truth |= {"exposure_between[w]": 1, "exposure_within[w]": 1}
    return Simulation(
        data=pd.DataFrame({name: values[seen] for name, values in columns.items()}),
        latent=pd.DataFrame({"x": x[seen], "u": u[seen]}),
        formula="y ~ w + z + group",
        truth=pd.Series(truth, name="truth", dtype=float),
        model_class=GLMM,
        arguments={
            "subject": "id",
            "time": "visit",
            "family": family,
            "errors": {"w": Classical(sd=sd)},
            "covariance": _covariance(garp_parts, innovation_parts),
        },
    )


def simulate_cohort(
    n_subjects: int = 373, n_visits: int = 10, *, seed: int | np.random.Generator | None = None
) -> Simulation:
    """Simulate a cohort like the Manitoba Follow-up Study, with BMI and hypertension.

    The parameters are those of Hoque and Torabi's Table 5 ("Proposed").

    True BMI is constant, and read with error at each visit. The paper gives the age at entry (mean
    30.6, SD 5.24, from 20.2 to 52.6), the 9.1% with heart disease by the tenth visit, and
    five-year intervals for the first fifteen years. After those we assume three-year intervals.

    Parameters
    ----------
    n_subjects, n_visits
        The numbers of subjects, and of rows for each.
    seed
        A number or a NumPy generator. The same seed gives the same data.

    Returns
    -------
    Simulation
        ``data`` has ``id``, ``visit``, ``age``, ``ihd``, ``BMI`` and ``hypertension``. ``latent``
        has the true ``BMI`` and ``u``.

    References
    ----------
    Hoque, M. E. and Torabi, M. Modeling the random effects covariance matrix for longitudinal data
    with covariates measurement error.

    Tate, R. B., Cuddy, T. E. and Mathewson, F. A. L. (2015). Cohort profile: The Manitoba Follow-up
    study (MFUS). *International Journal of Epidemiology*, 44(5), 1528-1536.

    Examples
    --------
    >>> study = bme.studies.simulate_cohort(seed=1)
    >>> study.formula
    'hypertension ~ BMI + age + ihd'
    >>> study.model().errors
    {'BMI': Classical(level='subject', exposure='1')}
    """
    require_count("n_subjects", n_subjects)
    require_count("n_visits", n_visits)
    truth = {"Intercept": -12.09, "BMI": 0.208, "age": 0.089, "ihd": 0.561}
    mean, variance, error_variance = 24.03, 6.533, 1.380
    garp, innovation = _first_order("ihd", (0.146, -0.111)), _by_group("ihd", (1.561, 1.973))

    rng, shape = np.random.default_rng(seed), (n_subjects, n_visits)
    subject, visit = np.indices(shape)
    entry = np.clip(rng.normal(30.6, 5.24, (n_subjects, 1)), 20.2, 52.6)
    age = entry + 3 * visit + 2 * np.minimum(visit, 3)
    ihd = (rng.permutation(n_subjects) < np.ceil(0.091 * n_subjects)).astype(int)[subject]
    bmi = rng.normal(mean, np.sqrt(variance), n_subjects)[subject]
    u = _effects(garp, innovation, ihd[:, 0], visit[0], rng)
    logit = truth["Intercept"] + truth["BMI"] * bmi + truth["age"] * age + truth["ihd"] * ihd + u
    columns = {"id": subject + 1, "visit": visit + 1, "age": age, "ihd": ihd}
    columns["BMI"] = rng.normal(bmi, np.sqrt(error_variance))
    columns["hypertension"] = _responses(logit, "bernoulli", rng)
    truth |= _named(garp, innovation) | {"error_var[BMI]": error_variance}
    truth |= {"reliability[BMI]": variance / (variance + error_variance)}
    truth |= {"exposure[BMI|Intercept]": mean, "exposure_between[BMI]": variance}
    return Simulation(
        data=pd.DataFrame({name: values.ravel() for name, values in columns.items()}),
        latent=pd.DataFrame({"BMI": bmi.ravel(), "u": u.ravel()}),
        formula="hypertension ~ BMI + age + ihd",
        truth=pd.Series(truth, name="truth"),
        model_class=GLMM,
        arguments={
            "subject": "id",
            "time": "visit",
            "family": "bernoulli",
            "errors": {"BMI": Classical(level="subject", exposure="1")},
            "covariance": _covariance(garp, innovation),
        },
    )


def _with_values(argument: str, given: Sequence[float] | None, parts: list[_Part]) -> list[_Part]:
    values = checked_values(argument, given, [part.value for part in parts])
    return [_Part(p.name, value, p.column) for p, value in zip(parts, values, strict=True)]


def _named(garp: list[_Part], innovation: list[_Part]) -> dict[str, float]:
    named = {f"garp[{part.name}]": part.value for part in garp}
    return named | {f"innovation[{part.name}]": part.value for part in innovation}


def _covariance(garp: list[_Part], innovation: list[_Part]) -> Cholesky:
    def formula(parts: list[_Part]) -> str:
        return " + ".join(["0", *(p.name for p in parts)]).replace("0 + Intercept", "1")

    return Cholesky(garp=formula(garp), innovation=formula(innovation))


def _effects(
    garp: list[_Part], innovation: list[_Part], group: Array, times: Array, rng: np.random.Generator
) -> Array:
    def total(parts: list[_Part], at: float) -> Array:
        return np.sum([part.value * (part.column(at, group) + 0.0 * group) for part in parts], 0)

    u = np.zeros((len(group), len(times)))
    for j, time in enumerate(times):
        u[:, j] = rng.normal(0, np.exp(total(innovation, time) / 2))
        for t in range(j):
            u[:, j] += total(garp, j - t) * u[:, t]
    return u


def _responses(predictor: Array, family: str, rng: np.random.Generator) -> Array:
    if family == "poisson":
        if predictor.max() > 20:
            raise SpecificationError("These coefficients give counts in the billions. Lower them.")
        return rng.poisson(np.exp(predictor))
    return predictor if family == "gaussian" else rng.binomial(1, expit(predictor))
