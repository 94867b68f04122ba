"""Every Python example in the manual runs as written."""

import re
from pathlib import Path

import pytest

import bayes_me as bme
from tests.helpers import ignoring

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.parent == ROOT)) for p in PAGES],
)
def test_the_examples_run_and_show_something(page, capsys):
    names = {}
    with ignoring(bme.IdentificationWarning):
        for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(code, names)
    assert capsys.readouterr().out or names["model"].observed_RVs
