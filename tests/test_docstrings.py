"""Every public name is in the reference, with a whole docstring whose examples run as written."""

import doctest
import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_me as bme
from bayes_me.frequentist import mgee2
from docs.conf import INTERNAL

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
#: Those that come from a paper, and must cite it.
CITING = {
    "bayes_me": ["GLMM", "PoissonAR", "Ordinal", "Classical", "Misclassified", "Cholesky"],
    "bayes_me.layers": ["ModifiedCholesky", "ThinnedPoisson", "joint_survival"],
    "bayes_me.studies": [x for x in bme.studies.__all__ if re.match("simulate_|paper_", x)],
    "bayes_me.frequentist.mgee2": ["ordGEE2", "mgee2k", "mgee2v"],
}


def members(kind, *, inherited):
    """By name, the public methods and properties of a class."""
    found = {}
    for owner in reversed(kind.__mro__ if inherited else [kind]):
        if not owner.__module__.startswith("bayes_me"):
            continue
        for name, member in vars(owner).items():
            if name in INTERNAL or (name.startswith("_") and name != "__call__"):
                continue
            member = getattr(member, "__func__", member)
            if not (inspect.isfunction(member) or isinstance(member, property | cached_property)):
                continue
            # An override need not repeat what its base class says.
            if member.__doc__ or not any(hasattr(base, name) for base in owner.__bases__):
                found[name] = member
    return found


def entries():
    """What the reference shows, by path, and the paths of the classes that a user never calls.

    The reference writes those with empty brackets, which hides their constructors.
    """
    text = "".join(page.read_text(encoding="utf-8") for page in sorted(REFERENCE.glob("*.rst")))
    found, handed = {}, set()
    directive = r"^\.\. auto\w+:: ([\w.]+)(\(\))?\n((?:   :.*\n)*)"
    for path, brackets, options in re.findall(directive, text, re.MULTILINE):
        try:
            found[path] = value = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            continue  # the site's build reports it
        if brackets:
            handed.add(path)
        if inspect.isclass(value):
            own = members(value, inherited=":inherited-members:" in options)
            found |= {f"{path}.{name}": member for name, member in own.items()}
    return found, handed


PUBLIC, HANDED = entries()


def sections(value):
    """By heading, the text of each section of the docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(value), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def docstring(value):
    return inspect.cleandoc(value.__doc__ or "")


def described(section):
    """The names that have a description below them."""
    headings = re.findall(r"^(\S[^:\n]*).*\n +\S", section, re.MULTILINE)
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def faults(value, *, is_called=True):
    """What a docstring lacks. A property, or a class that is not called, needs only some text."""
    if not docstring(value):
        return ["has no docstring"]
    if not is_called or not callable(value):
        return []
    if inspect.isclass(value) and issubclass(value, Exception):
        return []
    found, signature = sections(value), inspect.signature(value)
    arguments = set(signature.parameters) - {"self", "cls"}
    listed = described(found.get("Parameters", ""))
    lacking = [f"does not describe {name}" for name in sorted(arguments - listed)]
    lacking += [f"describes {name}, which it does not take" for name in sorted(listed - arguments)]
    returns = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if returns and not found.get("Returns", "").strip():
        lacking.append("has no Returns")
    if ">>>" not in found.get("Examples", ""):
        lacking.append("has no Examples")
    return lacking


def run_examples(path, names):
    """Run a docstring's examples with a copy of these names, and return the names that result."""
    examples = doctest.DocTestParser().get_doctest(docstring(PUBLIC[path]), names, path, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=flags), []
    if runner.run(examples, out=report.append, clear_globs=False).failed:
        pytest.fail("".join(report), pytrace=False)
    return examples.globs


def is_of_results(value):
    """Whether it is defined in `bayes_me.results`, whose examples go on from that of `Fit`."""
    function = getattr(value, "fget", None) or getattr(value, "func", value)
    return function.__module__.startswith("bayes_me.results")


@pytest.fixture(scope="module")
def assumed():
    """The names that the reference tells its reader to import."""
    return {"bme": bme, "np": np, "pd": pd}


@pytest.fixture(scope="module")
def after_fit(assumed, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("fit"))
        return run_examples("bayes_me.Fit", assumed)


def test_the_reference_has_every_public_name():
    modules = bme, bme.layers, bme.studies, mgee2
    paths = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert paths - set(PUBLIC) == {"bayes_me.frequentist", "bayes_me.layers", "bayes_me.studies"}


@pytest.mark.parametrize("path", PUBLIC)
def test_the_docstring_is_whole(path):
    assert faults(PUBLIC[path], is_called=path not in HANDED) == []


def test_what_comes_from_a_paper_cites_it():
    paths = [f"{module}.{name}" for module, names in CITING.items() for name in names]
    assert [path for path in paths if "References" not in sections(PUBLIC[path])] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path, x in PUBLIC.items() if ">>>" in docstring(x)])
def test_the_examples_run_and_print_what_they_show(path, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the files that examples write
    if ".eval(" in docstring(PUBLIC[path]):
        request.getfixturevalue("python_backend")
    if path == "bayes_me.Fit":
        assert {"fit", "naive"} <= set(request.getfixturevalue("after_fit"))
    else:
        start = "after_fit" if is_of_results(PUBLIC[path]) else "assumed"
        run_examples(path, request.getfixturevalue(start))


def test_each_kind_of_fault_is_seen():
    def function(a, b, *, c, **options) -> int:
        """A summary.

        Parameters
        ----------
        a, **options
            Described.
        b
        d
            No argument.
        """

    assert faults(function) == [
        "does not describe b",
        "does not describe c",
        "describes d, which it does not take",
        "has no Returns",
        "has no Examples",
    ]
    assert faults(lambda: None) == ["has no docstring"]
