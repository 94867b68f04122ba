"""The manual's examples run as written, and its links and lists are whole."""

import re
import tomllib
from pathlib import Path

import pytest

import bayes_me as bme
from bayes_me.batch.job import read_job
from bayes_me.specification.vocabulary import FUNCTIONS
from tests.helpers import ignoring

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/**/*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_the_examples_run_and_show_something(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the files that examples write
    names = {}
    with ignoring(bme.IdentificationWarning):
        for code in blocks(page, "python"):
            exec(code, names)
    printed = capsys.readouterr().out
    assert printed or names["model"].observed_RVs
    # The last two columns are frequentist, so they do not depend on the sampler's version.
    ends = [line.split()[-4:] for line in printed.splitlines()]
    for line in "".join(blocks(page, "text")).splitlines():
        assert line == "..." or line.split()[-4:] in ends


@pytest.mark.parametrize("text", blocks("docs/command-line.md", "toml"), ids=lambda x: x.split()[2])
def test_the_specifications_build_their_models(text, tmp_path):
    given = tomllib.loads(text)
    simulate = getattr(bme.studies, f"simulate_{given['model'].replace('poisson_ar', 'counts')}")
    simulate(200, seed=1).data.to_csv(tmp_path / "data.csv")
    (tmp_path / "spec.toml").write_text(text)
    job = read_job(tmp_path / "spec.toml", tmp_path / "data.csv", None)
    assert list(job.steps) == [*given["methods"], "naive"]
    assert list(job.model.errors) == list(given["errors"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_every_public_name_and_formula_function_is_listed():
    names = {*bme.__all__, *bme.layers.__all__, *bme.studies.__all__}
    listed = set(re.findall(r"`(\w+)", text_of("docs/interface.md")))
    assert names - listed == {"frequentist", "layers", "studies"}
    functions = {name.rpartition(".")[2] for name in FUNCTIONS if not name.startswith("contr.")}
    assert functions - set(re.findall(r"`(\w+)", text_of("docs/data.md"))) == set()
