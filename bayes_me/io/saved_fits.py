"""A fit in one netCDF file. docs/files.md describes the format."""

import json
import os
import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_me import __version__, exceptions
from bayes_me.data.columns.frame import LEFT_OUT
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.exceptions import DataError, SpecificationError
from bayes_me.io.integrity import labels_are_possible, with_checksums
from bayes_me.io.migration import as_stated_then
from bayes_me.io.netcdf import damaged, read_groups
from bayes_me.io.packing import Pack, Unpack, pack_value
from bayes_me.io.saved_details import objective_of, standard_errors_of, used_of
from bayes_me.parameters import Block, names_of
from bayes_me.specification.arguments import with_validation
from bayes_me.variance.freedom import Freedom, Source, UnitShares, VarianceSlopes
from bayes_me.variance.uncertainty import Uncertainty
from bayes_me.variance.units import UnitRows

FORMAT, VERSION = "bayes_me fit", 7
_FIRST_WITH_CHECKSUMS = 6
_OURS = "bayes_me"
#: The single numbers of an `Objective` that are saved with it. The details have its others.
_OF_OBJECTIVE = ("loglik", "loglik_mcse", "readings", "n_parameters")
_SOURCES: dict[str, type[Source]] = {"unit_shares": UnitShares, "variance_slopes": VarianceSlopes}
_WARNINGS = {kind.__name__: kind for kind in exceptions.BayesMeWarning.__subclasses__()}


Rebuilt = TypeVar("Rebuilt")


@dataclass(frozen=True)
class SavedFit:
    """The contents of a fit's file. ``model`` has plain values, and ``groups`` are ArviZ's."""

    model: Mapping[str, Any]
    data: pd.DataFrame
    method: str
    result: Posterior | Estimate
    groups: Mapping[str, xr.Dataset]


def write(fit: SavedFit, path: str | os.PathLike[str]) -> None:
    path = Path(path).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise SpecificationError(f"Cannot save to {path}: name a file in a folder that exists.")
    pack = Pack()
    text = json.dumps(_describe(fit, pack), default=pack_value)
    arrays = pack.arrays | {"description": np.frombuffer(text.encode(), dtype=np.uint8)}
    ours = xr.Dataset({name: (f"{name}_length", x) for name, x in arrays.items() if x.size})
    header = {"format": FORMAT, "format_version": VERSION, "written_by": __version__}
    groups = {**fit.groups, _OURS: ours}
    checked = {
        f"/{group}": {
            name: {"zlib": True, "complevel": 1, "fletcher32": True}
            for name, variable in dataset.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biuf"
        }
        for group, dataset in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups})
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        # The file is built in memory, so that a full disk is an ordinary error.
        with draft.open("xb") as file:
            file.write(with_checksums(tree.to_netcdf(engine="h5netcdf", encoding=checked)))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(
    path: str | os.PathLike[str], rebuild: Callable[[SavedFit], Rebuilt]
) -> tuple[Rebuilt, int]:
    """What ``rebuild`` makes of the file, and its format version. Its failures are the file's."""
    path = Path(path).expanduser()
    groups, version = read_groups(path, FORMAT, VERSION)
    try:
        arrays = {str(name): x.to_numpy() for name, x in groups.pop(_OURS).items()}
        saved, unpack = json.loads(arrays["description"].tobytes()), Unpack(arrays)
        data, result = unpack.table(saved["data"]), _result(saved, unpack)
        data.attrs[LEFT_OUT] = saved.get("left_out", [])
        if version < _FIRST_WITH_CHECKSUMS:
            subjects = data.get(saved["model"].get("subject") or "")
            if not labels_are_possible(groups, subjects):
                raise ValueError("Labels have been overwritten.")
        model = as_stated_then(with_validation(saved["model"], unpack.table), version)
        fit = rebuild(SavedFit(model, data, saved["method"], result, groups))
    except (DataError, SpecificationError) as error:
        raise DataError(f"The model in {path} is refused. {error}") from None
    except Exception as error:  # a description can be wrong in every way
        raise damaged(path) from error
    return fit, version


def _describe(fit: SavedFit, pack: Pack) -> dict[str, Any]:
    saved = {
        "model": with_validation(fit.model, pack.table),
        "data": pack.table(fit.data),
        "left_out": fit.data.attrs.get(LEFT_OUT, []),
        "method": fit.method,
        "details": fit.result.details,
        "blocks": [*map(asdict, fit.result.blocks)],
        "warnings": [[type(warning).__name__, str(warning)] for warning in fit.result.warnings],
    }
    if isinstance(fit.result, Posterior):
        return saved | {
            "nuisance": [*map(asdict, fit.result.nuisance)],
            "draws": pack.array(fit.result.array),
            "diagnostics": pack.table(fit.result.diagnostics),
        }
    estimate = fit.result
    arrays = {
        "values": estimate.values,
        "influence": estimate.influence.stacked,
        **vars(estimate.uncertainty),
    }
    saved |= {name: pack.array(values) for name, values in arrays.items()}
    if (objective := estimate.objective) is not None:
        saved["likelihood"] = {name: getattr(objective, name) for name in _OF_OBJECTIVE} | {
            "mcse": pack.array(objective.mcse),
            "trace": pack.table(objective.trace),
        }
    return saved | {"iterations": estimate.iterations, "freedom": _packed(estimate.freedom, pack)}


def _packed(freedom: Freedom, pack: Pack) -> dict[str, Any]:
    sources = {}
    for kind, of in _SOURCES.items():
        for source in (x for x in freedom.sources if isinstance(x, of)):
            values = {field.name: getattr(source, field.name) for field in fields(source)}
            sources[kind] = {k: pack.array(x) if np.ndim(x) else x for k, x in values.items()}
    return {"of_others": freedom.of_others if freedom.of_others < inf else None} | sources


def _freedom(saved: Mapping[str, Any], unpack: Unpack) -> Freedom:
    """A saved fit's degrees of freedom. Before version 6, all parameters had the same."""
    packed = saved.get("freedom", {"of_others": saved["details"].get("degrees_of_freedom")})
    sources = (
        of(**{k: unpack.array(x) if isinstance(x, dict) else x for k, x in packed[kind].items()})
        for kind, of in _SOURCES.items()
        if kind in packed
    )
    return Freedom(packed["of_others"] or inf, tuple(sources))


def _result(saved: Mapping[str, Any], unpack: Unpack) -> Posterior | Estimate:
    blocks, details = _blocks(saved["blocks"]), saved["details"]
    warnings = tuple(_WARNINGS[kind](message) for kind, message in saved["warnings"])
    if saved["method"] == "nuts":
        nuisance = _blocks(saved["nuisance"])
        columns = np.moveaxis(unpack.array(saved["draws"]), -1, 0)
        draws = dict(zip(names_of([*blocks, *nuisance]), columns, strict=True))
        diagnostics = unpack.table(saved["diagnostics"])
        return Posterior(blocks, nuisance, draws, diagnostics, warnings, details)
    objective = None
    if parts := saved.get("likelihood"):
        tables = {"mcse": unpack.array(parts["mcse"]), "trace": unpack.table(parts["trace"])}
        objective = objective_of(parts | tables, details)
    return Estimate(
        blocks=blocks,
        values=unpack.array(saved["values"]),
        uncertainty=Uncertainty(*(unpack.array(saved[x]) for x in ("cov", "flat", "on_limit"))),
        iterations=saved["iterations"],
        warnings=warnings,
        details=details,
        # The file does not say where the subjects' rows end, so any others stay below them.
        influence=UnitRows.of(unpack.array(saved["influence"])),
        standard_errors=standard_errors_of(details),
        objective=objective,
        used=used_of(details),
        freedom=_freedom(saved, unpack),
    )


def _blocks(saved: list[dict[str, Any]]) -> tuple[Block, ...]:
    blocks = (Block(**each) for each in saved)
    return tuple(b if b.labels is None else replace(b, labels=tuple(b.labels)) for b in blocks)
