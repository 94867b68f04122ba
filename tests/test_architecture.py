"""The order of the package's parts, read from its source. Late and typing imports count too."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bayes_me as bme
from bayes_me.estimators.table import ESTIMATORS

ROOT = Path(bme.__file__).parent
#: From the bottom up. A part imports only from those before it. Modules at the top come first.
ORDER = [
    *("backend", "specification", "data", "layers", "parts", "model", "integration", "generative"),
    *(
        "variance",
        "estimators",
        "diagnostics",
        "io",
        "results",
        "api",
        "frequentist",
        "studies",
        "batch",
    ),
    *("demo", "papers", "cli", "__main__"),
]
#: Python's own, though they start with an underscore.
STANDARD = {"_replace", "_asdict", "_fields", "_getframe"}
LEANING = re.compile(
    r"\(|``|(It|Its|They|Their|Those|These|That|This|The same|Of|For|With|Without|As)\b"
)


def sources(root=ROOT):
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text(encoding="utf-8"))


def imports(root=ROOT):
    """Each module's set of the package's modules."""
    trees, found = dict(sources(root)), {}
    for module, tree in trees.items():
        named = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                full = (f"{node.module}.{alias.name}" for alias in node.names)
                named |= {name if name in trees else node.module for name in full}
        found[module] = named & set(trees) - {module}
    return found


def rank(module):
    part = module.split(".")[1:2]
    return ORDER.index(part[0]) if part and part[0] in ORDER else -1


def out_of_order(graph):
    return [(a, b) for a, needed in graph.items() for b in needed if rank(b) > rank(a)]


def reaches(tree):
    """The private names that a file uses and does not define."""
    used, defined = set(), set(STANDARD)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (x.name for x in node.names if re.match("_[^_]", x.name))
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if is_own else used).add(node.attr)
    yield from (name for name in used - defined if re.match("_[^_]", name))


def test_each_part_imports_only_from_those_below_it():
    assert {path.name for path in ROOT.glob("[!_]*/")} - {p.name for p in ROOT.glob("*.*")} <= set(
        ORDER
    )
    assert out_of_order(imports()) == []


def test_no_imports_form_a_circle():
    graph = imports()
    graph["bayes_me.estimators.table"] |= {
        f"bayes_me.estimators.{x.module}" for x in ESTIMATORS.values()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_file_reaches_into_the_private_names_of_another():
    trees = [*sources(), *sources(Path(__file__).parents[1] / "models")]
    assert [(module, name) for module, tree in trees for name in reaches(tree)] == []


def test_these_checks_find_what_they_look_for(tmp_path):
    (root := tmp_path / "bayes_me").mkdir()
    (root / "data.py").write_text("def f(fit):\n    from bayes_me import results\n    fit._x")
    (root / "results.py").write_text("if TYPE_CHECKING:\n    from bayes_me.data import _y")
    assert out_of_order(imports(root)) == [("bayes_me.data", "bayes_me.results")]
    with pytest.raises(ValueError, match="cycle"):
        TopologicalSorter(imports(root)).prepare()
    assert [name for _, tree in sources(root) for name in reaches(tree)] == ["_x", "_y"]


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, tree in sources():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(module)
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


def leaning_docstrings(tree):
    """The first lines that make sense only beside the name, as "Those of `chain`." does."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            first = (ast.get_docstring(node) or "").partition("\n")[0]
            yield from [first] * bool(LEANING.match(first))


def test_no_docstring_opens_with_a_pronoun_a_shape_or_an_argument():
    assert [(x, line) for x, tree in sources() for line in leaning_docstrings(tree)] == []
    assert len([*leaning_docstrings(ast.parse('"(rows,) x"\ndef f():\n "Those of g."'))]) == 2
