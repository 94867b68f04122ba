"""The folder of results under Windows's rules, which mocks stand in for."""

import errno
import os
import stat
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import bayes_me as bme
from bayes_me.batch.folder import check_folder, staged

EARLIER = dict.fromkeys(["estimates.csv", "report.html", "mcem.nc", "naive.nc"], "earlier")
NEW = dict.fromkeys(["estimates.csv", "report.html", "nuts.nc", "naive.nc"], "new")


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def files_in(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def hold_open(monkeypatch, path):
    """Windows neither moves, replaces nor deletes a file that Excel has open."""

    def refusing(function):
        def call(*paths, **options):
            if path in map(Path, paths):
                raise PermissionError(errno.EACCES, "It is being used by another process")
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


def test_an_unwritable_folder_is_refused_at_the_first_try(tmp_path, monkeypatch):
    tries = []

    def deny(*given, **named):
        tries.append(given)
        assert len(tries) < 100
        raise PermissionError(errno.EACCES, "Access is denied")

    # There os.access overlooks permissions, so tempfile takes the refusal for a name in use.
    windows = vars(os) | {"name": "nt", "open": deny, "mkdir": deny, "access": lambda *_: True}
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "_os", SimpleNamespace(**windows))
        patch.setattr(os, "mkdir", deny)
        with pytest.raises(bme.SpecificationError, match=r"Cannot write to .*Access is denied"):
            check_folder(tmp_path / "out", overwrite=False)
    assert len(tries) == 1


def test_results_are_written_in_a_folder_that_is_no_more_private_than_any_other(tmp_path):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    (ordinary := tmp_path / "ordinary").mkdir()
    with staged(tmp_path / "out", overwrite=False) as stage:
        assert stat.S_IMODE(stage.stat().st_mode) == stat.S_IMODE(ordinary.stat().st_mode)


def test_an_open_file_is_reported_before_the_fits(tmp_path, monkeypatch):
    write(tmp_path, EARLIER)
    check_folder(tmp_path, overwrite=True)
    hold_open(monkeypatch, tmp_path / "estimates.csv")
    with pytest.raises(bme.SpecificationError, match=r"estimates\.csv.*Excel"):
        check_folder(tmp_path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == sorted(EARLIER)


@pytest.mark.parametrize("name", EARLIER | NEW)
def test_a_file_that_is_opened_meanwhile_leaves_both_runs_whole(tmp_path, monkeypatch, name):
    write(tmp_path, EARLIER)
    hold_open(monkeypatch, tmp_path / name)
    with pytest.raises(OSError, match="another process") as failure, staged(tmp_path, True) as new:
        write(new, NEW)
    assert files_in(tmp_path) == EARLIER
    assert files_in(new) == NEW
    assert str(new) in str(failure.value)


def test_overwriting_leaves_the_new_results_and_the_users_own_files(tmp_path):
    write(tmp_path, EARLIER | {"notes.txt": "mine"})
    with staged(tmp_path, overwrite=True) as stage:
        write(stage, NEW)
    assert files_in(tmp_path) == NEW | {"notes.txt": "mine"}
    assert not stage.exists()
