"""The ``bayes-me`` command. Heavy imports wait until a command runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from bayes_me import __version__
from bayes_me.exceptions import BayesMeWarning, DataError, SpecificationError, require_count

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_PLOT_FORMATS = (".png", ".pdf", ".svg")
_PAPERS = ("glmm", "poisson-ar", "poisson_ar", "ordinal", "recovery")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    if hasattr(sys.stdout, "reconfigure"):  # a log file's encoding may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser().parse_args(argv)
        return int(arguments.run(arguments))
    except (DataError, SpecificationError, OSError) as error:
        path = getattr(error, "filename", None)
        message = f"{path}: {getattr(error, 'strerror', '')}." if path else str(error)
        print("bayes-me:", *message.split(), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bayes-me", description="Longitudinal models for variables measured with error."
    )
    parser.add_argument("--version", action="version", version=f"bayes-me {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    purpose = "simulate a misclassified study, fit it three ways, and compare with the truth"
    demo = commands.add_parser(
        "demo",
        help=purpose,
        description=purpose,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    demo.add_argument("--subjects", type=int, default=1000, help="each is seen three times")
    demo.add_argument("--seed", type=int, default=1, help="for the data and the sampler")
    demo.add_argument(
        "--plot", type=Path, default="bayes_me_demo.png", help="where to save it (png, pdf or svg)"
    )
    demo.set_defaults(run=_demo)
    _add_fit(commands)
    _add_reproduce(commands)
    return parser


def _add_fit(commands: Any) -> None:
    purpose = "fit the model in a TOML specification to a data file"
    status = "Exit status: 0 if all went well, 2 for bad input, 3 if a fit did not converge."
    fit = commands.add_parser("fit", help=purpose, description=purpose, epilog=status)
    fit.add_argument("specification", metavar="SPEC.toml", type=Path)
    fit.add_argument(
        "data", metavar="DATA", type=Path, help="CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS or R"
    )
    fit.add_argument(
        "--out", metavar="DIR", type=Path, help="for estimates.csv, report.html and the saved fits"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    fit.add_argument("--seed", type=int, help="in place of the specification's")
    fit.set_defaults(run=_fit)


def _fit(arguments: argparse.Namespace) -> int:
    from bayes_me.batch.run import run

    paths = arguments.specification, arguments.data, arguments.out
    return _status(run(*paths, overwrite=arguments.overwrite, seed=arguments.seed))


def _status(comparison: Any) -> int:
    return 0 if all(fit.converged for fit in comparison.fits.values()) else NOT_CONVERGED


def _add_reproduce(commands: Any) -> None:
    purpose = "rerun a paper's studies beside its figures, or the test of recovery on real panels"
    reproduce = commands.add_parser("reproduce", help=purpose, description=purpose)
    reproduce.add_argument("paper", choices=_PAPERS)
    reproduce.add_argument(
        "--full", action="store_true", help="use all replicates, which takes an hour or more"
    )
    reproduce.add_argument(
        "--table", action="append", default=[], help="only this one, such as 'Table 2' or 2"
    )
    reproduce.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="a file that cannot be shipped: obs1 or heart (ordinal), cohort (glmm), "
        "framingham (recovery)",
    )
    reproduce.add_argument(
        "--out",
        type=Path,
        help="for the results, and the checkpoints to resume from (default: reproduced/PAPER)",
    )
    reproduce.add_argument("--workers", type=int, help="processes (default: one a processor)")
    reproduce.set_defaults(run=_reproduce)


def _reproduce(arguments: argparse.Namespace) -> int:
    if arguments.workers is not None:
        require_count("--workers", arguments.workers)
    data = {name: Path(path) for name, _, path in (item.partition("=") for item in arguments.data)}
    for name, path in data.items():
        if not path.is_file():
            raise SpecificationError(f"--data takes NAME=PATH, and finds no file for {name!r}.")
    paper = arguments.paper.replace("-", "_")
    study = import_module(f"bayes_me.papers.{paper}.study")
    of_a_paper = partial(import_module("bayes_me.papers.reproduction.run").reproduce, study)
    print(
        getattr(study, "reproduce", of_a_paper)(
            arguments.out or Path("reproduced", paper),
            full=arguments.full,
            tables=[f"Table {name}" if name.isdigit() else name for name in arguments.table],
            data=data,
            workers=arguments.workers,
        )
    )
    return 0


def _demo(arguments: argparse.Namespace) -> int:
    path: Path = arguments.plot
    require_count("--subjects", arguments.subjects)
    require_count("--seed", arguments.seed, 0)
    if path.suffix.lower() not in _PLOT_FORMATS or path.is_dir():
        raise SpecificationError(f"--plot must be a file that ends in {', '.join(_PLOT_FORMATS)}.")
    if not path.parent.is_dir():
        raise SpecificationError(f"--plot is in the folder {path.parent}, which does not exist.")

    import matplotlib

    from bayes_me.demo import demo_study, fit_three_ways

    model, truth = demo_study(arguments.subjects, arguments.seed)
    print(f"{model!r}\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesMeWarning)  # the comparison prints them
        comparison = fit_three_ways(model, truth, seed=arguments.seed, progress=True)
    print(comparison)
    matplotlib.use("agg")
    comparison.plot().figure.savefig(path, dpi=150)
    print(f"\nSaved the plot to {path}")
    return _status(comparison)
