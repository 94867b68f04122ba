"""The folder of results, in which nothing is replaced unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_me.batch.job import METHODS, NAIVE
from bayes_me.exceptions import SpecificationError, listing

ESTIMATES, REPORT = "estimates.csv", "report.html"
_OURS = (ESTIMATES, REPORT, *(f"{label}.nc" for label in (*METHODS, NAIVE)))


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse now what could not be written after the fits."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not nearest.is_dir():
        raise SpecificationError(f"--out must name a folder, but {nearest} is a file.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise SpecificationError(f"Cannot write to {nearest}: {error.strerror}.") from None
    if blocked := [name for name in _OURS if (folder / name).is_dir()]:
        raise SpecificationError(
            f"In {folder}, {listing(blocked)} is a folder. Choose another --out."
        )
    if not overwrite and (earlier := _earlier(folder)):
        raise SpecificationError(
            f"{folder} already has {listing(earlier)}. Choose another --out, or pass --overwrite."
        )


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write. Its files replace the earlier results only once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix="unfinished-", dir=folder))
    try:
        yield stage
    except OSError as error:
        raise OSError(f"Cannot finish writing: {error}. What was written is in {stage}.") from None
    if not overwrite and _earlier(folder):
        raise SpecificationError(f"Another run wrote to {folder}, so these results are in {stage}.")
    written = os.listdir(stage)
    # A fit of an earlier run must not pass for one of this run.
    for name in set(_earlier(folder)) - set(written):
        (folder / name).unlink()
    for name in written:
        (stage / name).replace(folder / name)
    shutil.rmtree(stage)


def _earlier(folder: Path) -> list[str]:
    return [name for name in _OURS if os.path.lexists(folder / name)]
