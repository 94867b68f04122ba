"""True continuous covariates and their records, as variables of a PyMC model.

The truth is drawn first, and each record around it. A subject's level, and any error that persists
within a subject, are integrated out of the two densities.

A sampler would do badly on the true values themselves, since precise readings hold them tight, and
so may a subject's other visits. The variable's transform therefore centres and scales them by their
law given the observed records. It may read nothing that comes after the truth, so it takes the
errors' parameters at a first guess. A poor guess costs time, and never accuracy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.layers.linear import sum_by
from bayes_me.layers.measurement import ErrorLaw, Records
from bayes_me.layers.variables import DataOrder, Dims, NumpyDraws, Standardising, random_variable
from bayes_me.types import Array, Tensor


class ErrorGuess(NamedTuple):
    """First guesses of the fields of an `ErrorLaw` that describe the readings."""

    error_sd: Array
    slope: Array
    shift: Array


def true_values(
    name: str, records: Records, law: ErrorLaw, guess: ErrorGuess, order: DataOrder, dims: Dims
) -> Tensor:
    """Add the true covariates to the current model, in the data's order. They are returned on the
    sorted rows, with shape (rows, p)."""
    exact, shape = records.of_truth(), (len(records.subject), records.n_covariates)
    unread = ErrorGuess(np.zeros(shape[1]), np.ones(shape[1]), np.zeros(shape))
    own, guessed = (_with_errors(law, x) for x in (unread, guess))

    def draw(rng: np.random.Generator, *arrays: Array) -> Array:
        return order.shown(exact.draw(ErrorLaw(*arrays), rng).reshape(shape))

    variable = random_variable(
        name,
        "MvNormal",
        logp=lambda value: exact.condition(own, order.sorted(value).ravel()).logp.sum(),
        draw=NumpyDraws(draw, own.tensors),
        standardising=_given_records(records, guessed, exact.floor, order),
        dims=dims,
    )
    return order.sorted(variable)


def _with_errors(law: ErrorLaw, errors: ErrorGuess) -> ErrorLaw:
    return replace(
        law, correlation=None, **{k: pt.as_tensor(x) for k, x in errors._asdict().items()}
    )


def _given_records(
    records: Records, law: ErrorLaw, floor: Array, order: DataOrder
) -> Standardising:
    """The map from standard normals to true values that have about their law given the records.

    Within a subject, a covariate then has the covariance D^2 + b b', for each row's own SD D and
    its loading b on the subject's level. With t = b / D and s^2 = 1 + t't, a root of that is::

        D (I + t t' / (1 + s)),     whose inverse is     (I - t t' / (s + s^2)) / D

    Any drift, and any correlation between the covariates, is left to the sampler.
    """
    given, subject = records.without_drift().condition(law), records.subject
    own = pt.sqrt(pt.sqr(given.own).sum(axis=2) + floor)
    tilt = pt.sqrt(pt.sqr(given.shared).sum(axis=2) + floor) / own
    stretch = pt.sqrt(1 + sum_by(pt.sqr(tilt), subject))

    def along_level(values: Tensor, share: Tensor) -> Tensor:
        return values + tilt * (share * sum_by(tilt * values, subject))[subject]

    def to_value(standard: Tensor) -> tuple[Tensor, Tensor]:
        values = given.mean + own * along_level(order.sorted(standard), 1 / (1 + stretch))
        return order.shown(values), pt.log(own).sum() + pt.log(stretch).sum()

    def to_standard(values: Tensor) -> Tensor:
        scaled = (order.sorted(values) - given.mean) / own
        return order.shown(along_level(scaled, -1 / (stretch + pt.sqr(stretch))))

    return Standardising(to_standard, to_value, np.zeros((len(subject), records.n_covariates)))


def observe_records(
    name: str, records: Records, law: ErrorLaw, truth: Tensor, order: DataOrder, rows: str | None
) -> None:
    """Add any records to the current model, as one vector in the data's order. A row has its
    covariates' records one after another, each with its readings before a validated value.

    Its dimension is ``rows`` if each row has one record, and is otherwise labelled with each
    record's row. The log-density has a value for each record, or for each subject if errors
    persist.
    """
    if not len(records.values):
        return
    of_records, dims = order.of(row := records.rows), None
    if rows is not None:
        is_one_each = np.array_equal(row, np.arange(len(records.subject)))
        dims = (rows if is_one_each else of_records.dim(f"{name}_row"),)
    observed = of_records.shown(records.values)
    if not records.has_persistent_errors:
        mean, sd = map(of_records.shown, records.given_truth(law, truth))
        pm.Normal(name, mean, sd, observed=observed, shape=observed.shape, dims=dims)
        return

    # The truth is a law without any spread.
    none, each = np.zeros((records.n_covariates, 0)), records.without_drift()
    spread = {"between_root": none, "within_root": none, "carried": np.zeros(truth.type.shape)}
    spread["blank_root"] = np.zeros((len(records.subject), *none.shape))
    known = replace(law, mean=truth, **{field: pt.as_tensor(x) for field, x in spread.items()})
    random_variable(
        name,
        "MvNormal",
        logp=lambda value: of_records.by_subject(
            each.condition(known, of_records.sorted(value)).logp
        ),
        draw=NumpyDraws(
            lambda rng, *arrays: of_records.shown(each.draw(ErrorLaw(*arrays), rng)), known.tensors
        ),
        observed=observed,
        dims=dims,
    )
