import ast
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_me as bme
from bayes_me import cli

#: What each part may import, besides itself and the modules at the top of the package.
MAY_IMPORT = {
    "panel": set(),
    "backend": set(),
    "layers": {"backend", "panel"},
    "marginal": {"backend"},
    "bayes": {"backend", "marginal"},
    "frequentist": {"backend", "layers", "marginal", "panel"},
    "results": {"backend", "bayes", "frequentist", "panel"},
    "models": {"backend", "panel", "layers", "marginal", "bayes", "frequentist", "results"},
    "studies": {"models", "panel", "results"},
    "reading": {"panel"},
    "batch": {"bayes", "frequentist", "models", "reading", "results"},
}


def test_estimators_and_layers_know_no_model():
    root = Path(bme.__file__).parent
    for part, allowed in MAY_IMPORT.items():
        # The mgee2 functions are a front end to a model, placed where R users look for them.
        for path in set((root / part).rglob("*.py")) - {root / "frequentist" / "mgee2.py"}:
            modules = [
                n.module
                for n in ast.walk(ast.parse(path.read_text()))
                if isinstance(n, ast.ImportFrom)
            ]
            parts = {m.split(".")[1] for m in modules if m.startswith("bayes_me.")}
            assert parts & set(MAY_IMPORT) <= allowed | {part}, path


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
