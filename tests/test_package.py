import subprocess
import sys

import pytest

from bayes_me import cli


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    script = """
import os, sys, warnings
import numpy as np, pandas, scipy.special, formulaic, narwhals
def settings():
    return dict(os.environ), list(warnings.filters), np.geterr(), np.get_printoptions()
before = settings()
import bayes_me
bayes_me.Ordinal, bayes_me.compare
assert settings() == before
assert not {"pymc", "pytensor", "matplotlib", "numba"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_demo_prints_three_fits_beside_the_truth_and_saves_its_plot(tmp_path, capsys):
    path = tmp_path / "demo.png"
    assert cli.main(["demo", "--subjects", "150", "--plot", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert ["truth", "bayes", "gee2", "naive"] in [line.split() for line in lines]
    assert any(line.split()[:2] == ["W[T.2]", "1.099"] for line in lines)
    assert path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "option", [["--plot", "missing/x.png"], ["--plot", "x.txt"], ["--seed", "-1"]]
)
def test_the_demo_refuses_bad_options_in_one_line(option, capsys):
    assert cli.main(["demo", *option]) == 2
    assert capsys.readouterr().err.count("\n") == 1
