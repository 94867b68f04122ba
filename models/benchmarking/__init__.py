"""What the benchmarks share. Run one from the top of a clone, on an idle machine::

python -m models.glmm.benchmark [PART ...]
"""

import argparse
import os
import platform
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version


def main(
    parts: Mapping[str, Callable[[], None]], parser: argparse.ArgumentParser | None = None
) -> None:
    """Run the parts that the command line names, or all."""
    parser = parser or argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}: choose from {', '.join(parts)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("bayes_me", "pymc", "nutpie"))
    print(f"Python {platform.python_version()}, {packages}, {os.cpu_count()} cores")
    warnings.simplefilter("ignore")
    for name in chosen:
        print(f"\n[{name}]", flush=True)
        parts[name]()
