"""Run the notebooks, each in a new kernel, and write their outputs back.

python notebooks/run.py [--quick] [NAME ...]
"""

import argparse
import os
import re
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

#: Where a warning came from is a path of the machine that ran it.
_ORIGIN = re.compile(r"^\S+:\d+: (?=\w*Warning: )", re.MULTILINE)


def run(path: Path, *, keep: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        client = NotebookClient(notebook, timeout=600, record_timing=False, resources=resources)
        client.execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            output["text"] = _ORIGIN.sub("", output["text"])
    if keep:
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="parts of file names (default: all)")
    parser.add_argument("--quick", action="store_true", help="with few draws, writing nothing")
    arguments = parser.parse_args()
    if arguments.quick:
        os.environ["BAYES_ME_QUICK"] = "1"
    paths = sorted(Path(__file__).parent.glob("*.ipynb"))
    if not (paths := [p for p in paths if any(x in p.name for x in arguments.names or [""])]):
        parser.error("no notebook has such a name")
    for path in paths:
        began = time.perf_counter()
        run(path, keep=not arguments.quick)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
