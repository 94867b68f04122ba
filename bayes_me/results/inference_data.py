"""What a fit hands to ArviZ: its draws and data as labelled groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_me import __version__
from bayes_me.parameters import Block
from bayes_me.parts.responses.base import Response
from bayes_me.types import Array

_SAMPLE = ("chain", "draw")
_TAKEN = {*_SAMPLE, "row", "subject", "time"}
#: A log-likelihood that varies less than this over the draws is constant.
_NO_SPREAD = 1e-7


def labelled(
    variables: Mapping[str, tuple[Sequence[str], Array]], coords: Mapping[str, Any], **attrs: str
) -> xr.Dataset:
    """A dataset from the dimensions and the (chains, draws, ...) values of each variable."""
    dataset = xr.Dataset({name: ((*_SAMPLE, *dims), x) for name, (dims, x) in variables.items()})
    labels = {dim: coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    dataset = dataset.assign_coords({dim: plain_labels(x) for dim, x in labels.items()})
    return dataset.assign_attrs(
        inference_library="bayes_me", inference_library_version=__version__, **attrs
    )


def parameter_groups(
    blocks: Sequence[Block], draws: Array, **attrs: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Datasets of the parameters that vary and of the others, from (chains, draws, names).

    ArviZ has no density or R-hat for a constant. One that shares a variable with others that vary
    is named ``fixed_`` and that variable.
    """
    varying, constant, coords = dict[str, Any](), dict[str, Any](), {}
    ends = np.cumsum([len(block.names) for block in blocks])[:-1]
    for block, values in zip(blocks, np.split(draws, ends, axis=-1), strict=True):
        moves = (values != values[:1, :1]).any(axis=(0, 1))
        if block.labels is None:
            (varying if moves[0] else constant)[block.variable] = (), values[..., 0]
            continue
        held = f"{'fixed_' * bool(moves.any())}{block.variable}"
        for group, name, chosen in [(varying, block.variable, moves), (constant, held, ~moves)]:
            if chosen.any():
                group[name] = (f"{name}_term",), values[..., chosen]
                coords[f"{name}_term"] = np.array(block.labels)[chosen]
    first = dict.fromkeys(_SAMPLE if constant else (), 0)
    return labelled(varying, coords, **attrs), labelled(constant, coords).isel(first, drop=True)


def responses(observed: Response, draws: Array | None = None) -> xr.Dataset:
    """The observed responses, or (chains, draws, responses) others, in the user's row order.

    ``row`` is the position in the user's data, whose own labels need not be unique.
    """
    panel, order = observed.panel, _row_order(observed)
    values, key = observed.as_recorded((observed.values if draws is None else draws)[..., order])
    attrs = {"categories": key} if key else {}
    rows = observed.rows[order]
    subject = plain_labels(panel.subject_labels)[panel.subject[rows]]
    coords = {"row": panel.positions[rows], "subject": ("row", subject)}
    if draws is not None:
        coords |= {dim: np.arange(size) for dim, size in zip(_SAMPLE, draws.shape, strict=False)}
    dims = ["row"] if draws is None else [*_SAMPLE, "row"]
    return xr.Dataset({_variable_name(observed): (dims, values, attrs)}, coords)


def _row_order(observed: Response) -> Array:
    return np.argsort(observed.panel.positions[observed.rows])


def in_row_order(posterior: xr.Dataset) -> xr.Dataset:
    """The posterior with any latent values of rows in the user's order, and not the sampler's."""
    if "row" not in posterior.indexes or posterior.indexes["row"].is_monotonic_increasing:
        return posterior
    return posterior.sortby("row")


def _variable_name(observed: Response) -> str:
    # netCDF reads a slash as a path.
    return observed.name.replace("/", "_") + "_" * (observed.name in _TAKEN)


def plain_labels(labels: Any) -> Array:
    """The labels as numbers or text, which a file can hold."""
    values = pd.Index(labels, tupleize_cols=False).to_numpy()
    return values if values.dtype.kind in "iuf" else np.array([str(x) for x in labels])


def _informative(observed: Response) -> Array:
    """The subjects who have a response. None out of no trials does not count as one."""
    return np.unique(observed.subject[observed.trials > 0])


def log_likelihood(loglik: Array, observed: Response) -> xr.Dataset:
    """The dataset of (chains, draws, subjects) log-likelihoods, for the `_informative` subjects."""
    subjects = _informative(observed)
    values = loglik[..., subjects]
    # Leaving out a subject whose likelihood has no free parameter is exact. But ArviZ can fit no
    # tail to equal weights, so they get a spread that changes none of the printed digits.
    is_constant = np.ptp(values, axis=(0, 1)) < _NO_SPREAD
    spread = np.linspace(-_NO_SPREAD, _NO_SPREAD, values[..., 0].size).reshape(len(values), -1, 1)
    values[..., is_constant] = values[..., is_constant].mean(axis=(0, 1)) + spread
    variables = {_variable_name(observed): (["subject"], values)}
    return labelled(variables, {"subject": observed.panel.subject_labels[subjects]})


def places_of_subjects(observed: Response) -> Array:
    """The place in `log_likelihood` of the subject of each row of `responses`, or -1 if none."""
    place, subjects = np.full(observed.panel.n_subjects, -1), _informative(observed)
    place[subjects] = np.arange(len(subjects))
    return place[observed.subject[_row_order(observed)]]
