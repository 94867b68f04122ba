"""Leave out one subject's responses at a time, by Pareto-smoothed importance sampling.

A draw's weight for subject i is 1 / p(responses of i | its readings, the draw), smoothed.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayes_me.backend.compat import as_inference_data, import_arviz, smoothed_log_weights
from bayes_me.exceptions import ConvergenceWarning, counted, emit, listing
from bayes_me.threads import filtered
from bayes_me.types import Array


def leave_one_subject_out(loglik: xr.Dataset, posterior: xr.Dataset | None = None) -> Any:
    """ArviZ's cross-validation, with our warning in place of its own.

    The ``posterior`` gives the draws' efficiency. Without it they count as independent.
    """
    data = as_inference_data(
        {"posterior": loglik if posterior is None else posterior, "log_likelihood": loglik}
    )
    with filtered("ignore", Warning, ".*Pareto"):
        result = import_arviz().loo(data, pointwise=True, reff=1.0 if posterior is None else None)
    if (high := ~(np.asarray(result.pareto_k) <= result.good_k)).any():
        labels = loglik["subject"].to_numpy()[high].tolist()
        emit(
            ConvergenceWarning(
                f"Leaving one out is unreliable for {counted(len(labels), 'subject')} "
                f"({listing(labels)}), whose Pareto k is above {result.good_k:.2g}: the "
                "posterior changes too much without them. Check their data, and raise draws=."
            )
        )
    return result


def held_out(
    observed: xr.Dataset,
    replicates: xr.Dataset,
    loglik: xr.Dataset,
    posterior: xr.Dataset,
    place: Array,
    seed: int,
) -> dict[str, xr.Dataset]:
    """The groups of each row's prediction without its subject's responses.

    ``replicates`` are of new subjects, one set for each draw of ``loglik``. ``place`` has the
    position there of each row's subject, or -1 if it has no likelihood and so needs no weights.
    The result has no log-likelihood, so that no function can count a subject once for each row.
    """
    (name,) = observed.data_vars
    result, rng = leave_one_subject_out(loglik, posterior), np.random.default_rng([seed, 5])
    y, draws = observed[name].to_numpy(), replicates[name].to_numpy().reshape(-1, len(place))
    weights = np.exp(smoothed_log_weights(result, loglik[name], posterior))
    weights = np.vstack([weights, np.full(len(draws), 1 / len(draws))])

    mean, sd, below, equal = np.empty((4, len(y)))
    resampled = np.empty_like(draws)
    order = np.argsort(place, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(place[order])) + 1):
        weight, own = weights[place[rows[0]]], draws[:, rows]
        mean[rows] = weight @ own
        sd[rows] = np.sqrt(weight @ (own - mean[rows]) ** 2)
        below[rows], equal[rows] = weight @ (own < y[rows]), weight @ (own == y[rows])
        # A subject's rows are taken from the same draws, which keeps their correlation.
        resampled[:, rows] = own[_resample(weight, rng)]

    columns = {
        "mean": mean,
        "sd": sd,
        # Ties are broken at random, so that it is uniform for a discrete response too.
        "pit": np.clip(below + rng.random(len(y)) * equal, 0, 1),
        "pareto_k": np.append(result.pareto_k, np.nan)[place],
    }
    predictive = replicates.copy(data={name: resampled.reshape(replicates[name].shape)})
    return {
        "posterior_predictive": predictive.assign_attrs(subjects="left out"),
        "observed_data": observed,
        "loo": xr.Dataset({key: ("row", x) for key, x in columns.items()}, observed.coords),
    }


def _resample(weights: Array, rng: np.random.Generator) -> Array:
    """A position for each weight, by systematic resampling, in a random order."""
    marks = (np.arange(len(weights)) + rng.random()) / len(weights)
    return rng.permutation(np.searchsorted(weights.cumsum()[:-1], marks))
