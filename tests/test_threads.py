"""Work in threads and processes leaves the process's settings as they were."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import formulaic
import pandas as pd
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_me as bme
from bayes_me.backend.runtime import in_double_precision, one_blas_thread
from bayes_me.studies.outcome import attempt


def overlapping(work):
    """Run ``work(pause)`` in two threads. The first to reach its pause is the first to finish."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def pause(reached, until):
        reached.set()
        assert until.wait(60)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, lambda: pause(first_in, second_in))
        assert first_in.wait(60)
        second = pool.submit(work, lambda: pause(second_in, first_out))
        try:
            first.result()
        finally:
            first_out.set()
        return first.result(), second.result()


def test_models_built_in_threads_leave_no_filter(monkeypatch):
    data = pd.DataFrame({"y": [0.0, 2, 1, 4, 3], "x": [1.0, 2, 3, 4, 5]})
    bme.GLMM("y ~ x", data, family="gaussian")  # its imports may add filters
    encode, local = formulaic.ModelSpec.get_model_matrix, threading.local()

    def encode_after_pause(*given, **named):
        local.pause()
        return encode(*given, **named)

    def build(pause):
        local.pause = pause
        bme.GLMM("y ~ x", data, family="gaussian")

    monkeypatch.setattr(formulaic.ModelSpec, "get_model_matrix", encode_after_pause)
    before = list(warnings.filters)
    overlapping(build)
    assert warnings.filters == before


def test_fits_in_threads_leave_neither_their_settings_nor_another_librarys_filter():
    @in_double_precision
    def fit(pause):
        with one_blas_thread(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            pause()
            return pytensor.config.floatX

    def settings():
        threads = [pool["num_threads"] for pool in threadpool_info()]
        return list(warnings.filters), pytensor.config.floatX, threads

    with pytensor.config.change_flags(floatX="float32"), threadpool_limits(2, "blas"):
        before = settings()
        assert overlapping(fit) == ("float64", "float64")
        assert settings() == before


def test_studies_in_threads_each_keep_their_own_warnings():
    table = pd.DataFrame(dict.fromkeys(["estimate", "se", "lower", "upper"], 1.0), index=["x"])
    names = iter(["first", "second"])

    def study(pause):
        name = next(names)

        def analysis():
            pause()
            warnings.warn(bme.DataWarning(name), stacklevel=1)
            return table

        return attempt(analysis, 0.95)["messages"]

    before = list(warnings.filters), warnings.showwarning
    assert overlapping(study) == (["first"], ["second"])
    assert (warnings.filters, warnings.showwarning) == before


def test_a_filter_silences_its_own_thread_alone():
    from bayes_me.threads import filtered

    with filtered("ignore", bme.DataWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn(bme.DataWarning("here"), stacklevel=1)
        with pytest.raises(bme.DataWarning, match="there"):  # the tests make it an error
            pool.submit(warnings.warn, bme.DataWarning("there")).result()


#: Has another process move the draft of ArviZ's note of the date just before this one does.
LOSE_THE_RACE = """
import pathlib
move = pathlib.Path.replace
def move_second(draft, target):
    if draft.name.startswith("daily_warning"):
        move(draft, target)
    return move(draft, target)
pathlib.Path.replace = move_second
"""
STUDY = """
from bayes_me.studies.runner import process_pool
with process_pool(1) as pool:
    pool.submit(exec, "import arviz").result()
"""


@pytest.mark.slow
@pytest.mark.skipif(not version("arviz").startswith("0."), reason="ArviZ 1 keeps no such note")
@pytest.mark.skipif(sys.platform != "linux", reason="The note is moved by XDG_CACHE_HOME")
def test_a_worker_survives_the_race_for_arvizs_note_of_the_date(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LOSE_THE_RACE)
    search = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": search}
    result = subprocess.run([sys.executable, "-c", STUDY], env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    assert (tmp_path / "arviz" / "daily_warning").exists()
