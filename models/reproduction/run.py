"""Run a paper's scenarios and applications."""

import re
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from zlib import crc32

import pandas as pd

from bayes_me.exceptions import BayesMeWarning, require_choice
from bayes_me.studies import Study, replicate
from bayes_me.studies.runner import process_pool

from .plan import Application, Scenario
from .tables import KEYS, read_table, side_by_side


def reproduce(
    study: ModuleType,
    out: Path,
    *,
    full: bool,
    tables: Collection[str],
    data: Mapping[str, Path],
    workers: int | None,
) -> str:
    """Write ``results.csv`` and ``tables.md`` to ``out``, and return the text of the second.

    Results that are there already stay, unless this run replaces them.
    """
    plan: Sequence[Scenario | Application] = study.PLAN
    for table in tables:
        require_choice("table", table, list(dict.fromkeys(step.table for step in plan)))
    for name in data:
        files = [step.data for step in plan if isinstance(step, Application) and step.data]
        require_choice("data file", name, files)
    out.mkdir(parents=True, exist_ok=True)
    steps = [step for step in plan if not tables or step.table in tables]
    with (
        warnings.catch_warnings(),
        nullcontext() if workers == 1 else process_pool(workers) as pool,
    ):
        warnings.simplefilter("ignore", BayesMeWarning)  # the tables count them
        for number, step in enumerate(steps, 1):
            print(f"[{number}/{len(steps)}] {step.table}, {step.name}", file=sys.stderr, flush=True)
            if isinstance(step, Application):
                rows = _apply(step, data)
            else:
                rows = _simulate(step, step.full if full else step.quick, out, pool)
            if rows is not None:
                merge(rows.reset_index().assign(table=step.table, scenario=step.name), out)
    return write_tables(partial(side_by_side, study), out)


def write_tables(render: Callable[[pd.DataFrame], str], out: Path) -> str:
    if not (out / "results.csv").exists():
        return "Nothing was run."
    text = render(read_table(out / "results.csv"))
    (out / "tables.md").write_text(text, encoding="utf-8")
    return text


def checkpointed(
    name: str,
    design: Callable[..., Any],
    analyses: Mapping[str, Any],
    count: int,
    out: Path,
    pool: Executor | None,
    progress: bool = True,
) -> Study:
    """A study that resumes. Its data follow from its name, so all analyses of it see the same."""
    stem = re.sub(r"[^\w.]+", "-", " ".join([name, *analyses]))
    return replicate(
        design,
        analyses,
        count,
        seed=crc32(name.encode()),
        checkpoint=out / "checkpoints" / f"{stem}.jsonl",
        workers=None if pool else 1,
        client=pool,
        progress=progress,
    )


def _simulate(step: Scenario, count: int, out: Path, pool: Executor | None) -> pd.DataFrame | None:
    if not count:
        print("  skipped: it runs with --full", file=sys.stderr)
        return None
    study = checkpointed(f"{step.table} {step.name}", step.design, step.analyses, count, out, pool)
    rows = study.summary(step.include).dropna(subset="truth")
    rows = rows[~(rows["model_se"] < 1e-12)]  # known, and not estimated
    return rows.assign(replicates=count).join(study.counts, on="analysis")


def _apply(step: Application, data: Mapping[str, Path]) -> pd.DataFrame | None:
    if step.data and step.data not in data and not step.optional:
        print(f"  skipped: it needs --data {step.data}=PATH", file=sys.stderr)
        return None
    try:
        fits = step.run(data.get(step.data or ""))
    except ImportError as error:
        print(f"  skipped: {error}", file=sys.stderr)
        return None
    return pd.concat(fits, names=["analysis", "parameter"]).reindex(columns=["estimate", "se"])


def merge(rows: pd.DataFrame, out: Path) -> None:
    path, rows = out / "results.csv", rows.set_index(KEYS)
    if path.exists():
        old = read_table(path)
        rows = pd.concat([old[~old.index.isin(rows.index)], rows])
    rows.to_csv(draft := path.with_suffix(".part"), float_format="%.5g")
    draft.replace(path)
