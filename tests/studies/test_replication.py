import subprocess
import sys
import time
import warnings
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy.stats import norm

import bayes_me as bme
from bayes_me.studies import load_study, replicate, simulate_counts
from tests.helpers import ignoring

pytestmark = pytest.mark.slow

DESIGN = partial(simulate_counts, 60)
ANALYSES = {"gql": "gql", "naive": lambda study, seed: study.model().naive().fit("gql")}


def normal_sample(seed):
    return SimpleNamespace(truth={"mean": 0.5}, x=np.random.default_rng(seed).normal(0.5, 1, 16))


def z_interval(sample, seed, shift=0.0):
    mean = sample.x.mean() + shift
    row = {"estimate": mean, "se": 0.25, "lower": mean - 0.49, "upper": mean + 0.49}
    return pd.DataFrame(row, ["mean"])


def test_measures_and_their_errors_match_normal_theory():
    n = 2000
    study = replicate(normal_sample, {"biased": partial(z_interval, shift=0.1)}, n, workers=1)
    row, covers = study.summary().iloc[0], norm.cdf(1.96 - 0.4) - norm.cdf(-1.96 - 0.4)
    power, rmse = norm.sf(1.96 - 2.4), np.hypot(0.25, 0.1)
    expected = {
        "bias": (0.1, 0.25 / n**0.5),
        "empirical_se": (0.25, 0.25 / (2 * n) ** 0.5),
        "rmse": (rmse, ((2 * 0.25**4 + 4 * 0.025**2) / n) ** 0.5 / (2 * rmse)),
        "coverage": (covers, (covers * (1 - covers) / n) ** 0.5),
        "power": (power, (power * (1 - power) / n) ** 0.5),
    }
    for name, (value, error) in expected.items():
        assert row[name] == pytest.approx(value, abs=3.5 * error)
        assert row[f"{name}_mcse"] == pytest.approx(error, rel=0.15)
    assert (row["model_se"], row["model_se_mcse"], row["n"]) == (0.25, 0, n)


@pytest.mark.parametrize(("value", "coverage"), [(0.5, 1), (np.nextafter(0.5, 1), 1), (0.5001, 0)])
def test_a_known_parameter_covers_unless_it_is_wrong_beyond_rounding(value, coverage):
    table = pd.DataFrame({"estimate": value, "se": 0, "lower": value, "upper": value}, ["mean"])
    study = replicate(normal_sample, {"known": lambda sample, seed: table}, 3, workers=1)
    assert study.summary()["coverage"].item() == coverage


def test_failed_and_flagged_fits_are_counted_and_announced():
    def fragile(sample, seed):
        if sample.x[0] > 1.5:
            raise ZeroDivisionError("too large")
        if sample.x[0] < 0.5:
            warnings.warn(
                "doubt", bme.ConvergenceWarning if sample.x[0] < 0 else bme.DataWarning, 1
            )
        return z_interval(sample, seed).assign(se=np.nan if sample.x[1] > 1 else 0.25)

    with pytest.warns(bme.ConvergenceWarning, match="of 100 fits of 'fragile' failed or did not"):
        study = replicate(normal_sample, {"fragile": fragile}, 100, workers=1)
    first, second = np.transpose([normal_sample(seed).x[:2] for seed in study.fits["seed"]])
    low, flagged, ok, failed = np.histogram(first, [-9, 0, 0.5, 1.5, 9])[0]
    assert study.counts.iloc[0].tolist() == [ok, flagged, low, failed]
    sizes = [study.summary(include)["n"].item() for include in ("ok", "converged", "all")]
    assert sizes == [ok, ok + flagged, 100 - failed]
    assert study.summary("all")["n_intervals"].item() == np.sum((first < 1.5) & (second < 1))
    assert "ZeroDivisionError: too large" in set(study.fits["message"])
    assert "Warning: " in repr(study)


def test_a_study_whose_every_fit_fails_still_prints():
    with pytest.warns(bme.ConvergenceWarning, match="Unknown method 'gee2'"):
        study = replicate(DESIGN, {"wrong": "gee2"}, 2)
    assert study.summary().empty
    assert "failed" in study._repr_html_()


@pytest.fixture(scope="module")
def unbroken():
    with ignoring(bme.ConvergenceWarning):
        return replicate(DESIGN, ANALYSES, 24, seed=5, workers=1)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.summary(), other.summary(), check_exact=True)
    pd.testing.assert_frame_equal(study.fits, other.fits)


@pytest.mark.long
def test_a_study_that_is_killed_resumes_to_the_same_table(unbroken, tmp_path):
    path = tmp_path / "study.jsonl"
    script = f"""
import functools, time, bayes_me as bme
def naive(study, seed):
    time.sleep(0.2)
    return study.model().naive().fit("gql")
design = functools.partial(bme.studies.simulate_counts, 60)
analyses = dict(gql="gql", naive=naive)
bme.studies.replicate(design, analyses, 24, seed=5, workers=2, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 10):
            time.sleep(0.02)
        for each in [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    with path.open("a") as file:
        file.write('{"task": 23, "rec')
    assert 10 <= load_study(path).n_replicates < 24
    assert_same(replicate(DESIGN, ANALYSES, 24, seed=5, workers=2, checkpoint=path), unbroken)
    assert_same(load_study(path), unbroken)
    assert not [p for p in psutil.Process().children() if "LokyProcess" in " ".join(p.cmdline())]


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_table(unbroken):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same(replicate(DESIGN, ANALYSES, 24, seed=5, client=client), unbroken)


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path, analyses = tmp_path / "study.jsonl", {"z": z_interval}
    replicate(normal_sample, analyses, 3, checkpoint=path)
    before = path.read_bytes()
    for changes in ({"seed": 1}, {"analyses": {"z": partial(z_interval, shift=1e-3)}}):
        with pytest.raises(bme.SpecificationError, match="another run"):
            replicate(
                normal_sample, **{"analyses": analyses} | changes, n_replicates=5, checkpoint=path
            )
    assert path.read_bytes() == before
    assert_same(
        replicate(normal_sample, analyses, 5, checkpoint=path),
        replicate(normal_sample, analyses, 5),
    )
    for text, message in [
        ("a,b\n1,2\n", "not a checkpoint"),
        (before.decode().replace('"version": 3', '"version": 4'), "Upgrade"),
    ]:
        path.write_text(text)
        with pytest.raises(bme.DataError, match=message):
            replicate(normal_sample, analyses, 5, checkpoint=path)
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": normal_sample(0)}, "function that takes seed="),
        ({"design": lambda seed: 1}, "must return a Simulation"),
        ({"analyses": ["gql"]}, "dict from labels"),
        ({"analyses": {"z": lambda sample, seed: 1}}, "must return a fit"),
        ({"client": "cluster"}, "dask.distributed.Client"),
        ({"workers": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(bme.SpecificationError, match=message):
        replicate(
            **{"design": normal_sample, "analyses": {"z": z_interval}, "n_replicates": 2}
            | arguments
        )
