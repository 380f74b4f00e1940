"""Runs every notebook and saves it, with its output, under build/. QUICK=1 makes them small."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def execute(path: Path, last_cell: str | None = None) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells += [nbformat.v4.new_code_cell(last_cell)] if last_cell else []
    # The kernel is whichever `python` comes first, and it should be this one.
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return NotebookClient(notebook, timeout=1800).execute(env={**os.environ, "PATH": search})


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "build" / "notebooks"
    folder.mkdir(parents=True, exist_ok=True)
    for path in NOTEBOOKS:
        print(f"Running {path.name}", flush=True)
        nbformat.write(execute(path), folder / path.name)
    print(f"Saved in {folder}")
