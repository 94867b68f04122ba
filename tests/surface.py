"""The public names and their arguments. To pin a release: python -m tests.surface > FILE"""

import contextlib
import inspect
import io
import json
import re
import warnings

import bayes_me as bme
from bayes_me import cli
from bayes_me.frequentist import mgee2
from bayes_me.results.plots.of_comparison import ComparisonPlots

OPTIONS = {
    "nuts": ["glmm", "counts", "ordinal"],
    "mcem": ["glmm", "counts"],
    "gql": ["counts"],
    "gee2": ["ordinal"],
}


def arguments(function):
    """Each one's name, kind and default. ``...`` stands for none."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [x.name, x.kind.name.lower(), "..." if x.default is x.empty else repr(x.default)]
        for x in found
        if x.name not in ("self", "cls")
    ]


def members(name, value):
    """The public attributes of a class or an object that the package itself defines."""
    kind = value if inspect.isclass(value) else type(value)
    ours = [c for c in kind.__mro__ if c.__module__.startswith("bayes_me")]
    names = {n for c in ours for n in (*vars(c), *vars(c).get("__annotations__", ()))}
    names |= set() if value is kind else set(vars(value))
    for member in sorted(n for n in names if not n.startswith("_") or n == "__call__"):
        found = inspect.getattr_static(kind, member, None)
        is_method = inspect.isfunction(found) or isinstance(found, classmethod)
        yield f"{name}.{member}", arguments(getattr(kind, member)) if is_method else None
    if kind is bme.Comparison:  # a property, whose value is called as the method once was
        yield f"{name}.plot", arguments(ComparisonPlots.__call__)


def results():
    """One of each class that a user is handed, but does not import."""
    studies = {
        "glmm": bme.studies.simulate_glmm(30, 3, family="gaussian", seed=0),
        "counts": bme.studies.simulate_counts(40, seed=0),
        "ordinal": bme.studies.simulate_ordinal(60, seed=0),
    }
    models = {name: study.model() for name, study in studies.items()}
    fits = {
        "mcem": models["glmm"].fit("mcem", progress=False),
        "gee2": models["ordinal"].fit("gee2", progress=False),
        "nuts": models["ordinal"].fit(draws=4, tune=10, chains=1, seed=0, progress=False),
    }
    yield from ((f"fit by {method}", fit) for method, fit in fits.items())
    yield from ((f"model of {name}", model) for name, model in models.items())
    yield "fit.plot", fits["mcem"].plot
    yield "covariance matrices", fits["mcem"].covariance_matrices({"group": 1})
    yield "comparison", bme.compare(fits)
    yield "mgee2 result", mgee2.ordGEE2("S ~ treatment", "ID", studies["ordinal"].data)
    for method, names in OPTIONS.items():
        for name in names:
            try:
                models[name].fit(method, no_such_option=1)
            except bme.SpecificationError as error:
                for option in re.findall(r"'(\w+)'", str(error).partition("Choose from")[2]):
                    yield f"option {option} of {method} for {name}", None


def flags():
    for command in ([], ["demo"], ["fit"], ["reproduce"]):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            cli.main([*command, "--help"])
        for flag in set(re.findall(r"(?<![\w-])--[a-z-]+", text.getvalue())):
            yield " ".join(["bayes-me", *command, flag])


def surface():
    """By name, the arguments of what can be called, and None for the rest."""
    found = dict.fromkeys(flags())
    front_end = ["ordGEE2", "mgee2k", "mgee2v", "plot_model", "Mgee2Result"]
    modules = {bme: bme.__all__, bme.layers: bme.layers.__all__, bme.studies: bme.studies.__all__}
    # The package builds these for the user, so their constructors are not public.
    built = ("Fit", "Comparison", "Sensitivity", "Study", "Mgee2Result")
    for module, names in (modules | {mgee2: front_end}).items():
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if callable(value) and name not in built else None
            if inspect.isclass(value):
                found.update(members(path, value))
    with warnings.catch_warnings(action="ignore"):
        for name, value in results():
            found.update({name: None} if value is None else members(name, value))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(surface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
