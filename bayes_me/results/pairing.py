"""Keep ArviZ from pairing the subjects' log-likelihoods with draws that they do not weigh.

ArviZ's leave-one-out functions take the log-likelihood to have an entry for each response, given
everything in the posterior. Ours has one for each subject, with its latent values integrated out.
The marks that are made here change no value, and make such a function raise.

================  ==============================  ===========================================
Where             How ArviZ pairs                 The mark on the log-likelihood
================  ==============================  ===========================================
ArviZ 1           By broadcasting                 A scalar ``row``, which aligns with no other
ArviZ 0           By position, if shapes agree    An axis of length one, if they would agree
A file            Either, and it keeps no index   An axis ``row`` of length one
================  ==============================  ===========================================

Kept latent values must not be weighed either, since the log-likelihood is not given them. Those of
subjects align with it, so both groups then get a scalar ``latent``, with different values.
"""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_me.backend.compat import pairs_by_position

_LIKELIHOOD, _REPLICATES = "log_likelihood", "posterior_predictive"
#: The value of a scalar mark on the log-likelihood, and the name of its extra axis.
_MARK = _AXIS = "unpaired"
_LATENT = "latent"


class _AnyDimension:
    """Equal to every dimension's name."""

    def __eq__(self, other: object) -> bool:
        return True


class _Unpaired(xr.Index):
    """An index that xarray cannot align with another kind on a coordinate of the same name.

    xarray's error prints it, so that is where the user is told what to do.
    """

    # ArviZ 1 rebuilds each index whose `dim` is not one of the draws', and cannot for a scalar.
    dim = _AnyDimension()

    @classmethod
    def from_variables(cls, variables: Any, *, options: Any) -> Self:
        return cls()

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return type(other) is type(self)

    def to_pandas_index(self) -> pd.Index:
        return pd.Index([_MARK])  # without it, `Dataset.indexes` would raise

    def __repr__(self) -> str:
        return (
            "<bayes_me's log-likelihood is by subject, so it cannot weigh rows or latent values. "
            "Use fit.loo_predictive(), or for the parameters a fit without keep_latent.>"
        )


class _Kept(_Unpaired):
    """The kind that marks a posterior with latent values."""


def guarded(groups: Mapping[str, xr.Dataset], *, has_levels: bool) -> dict[str, xr.Dataset]:
    """The groups with the marks that they need in memory, in place of any that they had.

    ``has_levels`` says whether the model has effects of groups beyond the subject.
    """
    found = _unmarked(groups)
    if _LIKELIHOOD not in found:
        return found
    loglik, posterior = found[_LIKELIHOOD], found.get("posterior", xr.Dataset())
    if pairs_by_position() and _would_mispair(loglik, found.get(_REPLICATES), has_levels):
        loglik = _with_axis(loglik, _AXIS)
    has_latent = any(dim == "subject" or str(dim).endswith("_level") for dim in posterior.dims)
    if has_latent and not pairs_by_position():
        found["posterior"] = posterior.assign_coords({_LATENT: "kept"}).set_xindex(_LATENT, _Kept)
        loglik = _with_mark(loglik, _LATENT)
    return found | {_LIKELIHOOD: _with_mark(loglik, "row")}


def for_file(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups with a mark that netCDF keeps, since ArviZ can open the file by itself."""
    found = _unmarked(groups)
    if _LIKELIHOOD in found and _REPLICATES in found:
        found[_LIKELIHOOD] = _with_axis(found[_LIKELIHOOD], "row")
    return found


def _would_mispair(loglik: xr.Dataset, replicates: xr.Dataset | None, has_levels: bool) -> bool:
    """Whether there are as many rows as subjects, and yet weighing one by the other is wrong."""
    if replicates is None or replicates.sizes.get("row") != loglik.sizes.get("subject"):
        return False
    # New subjects' replicates are in new groups, while a subject is left out of its own.
    if has_levels or replicates.attrs.get("subjects", "new") != "new":
        return True
    return not np.array_equal(replicates["subject"], loglik["subject"])


def _with_mark(loglik: xr.Dataset, name: str) -> xr.Dataset:
    return loglik.assign_coords({name: _MARK}).set_xindex(name, _Unpaired)


def _with_axis(loglik: xr.Dataset, name: str) -> xr.Dataset:
    # Before the subjects, so that results still broadcast with any of shape (subjects,).
    return loglik.expand_dims(name).transpose("chain", "draw", name, ...)


def _unmarked(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    found = dict(groups)
    if "posterior" in found and _LATENT in found["posterior"].coords:
        found["posterior"] = found["posterior"].drop_vars(_LATENT)
    if (loglik := found.get(_LIKELIHOOD)) is not None:
        marks = [name for name, x in loglik.coords.items() if not x.ndim and x.item() == _MARK]
        axes = [name for name in ("row", _AXIS) if loglik.sizes.get(name) == 1]
        found[_LIKELIHOOD] = loglik.drop_vars(marks).squeeze(axes, drop=True)
    return found
