"""The examples in the README, the manual and the notebooks run."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from notebooks.run import NOTEBOOKS, execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {p.name: re.findall(r"```python\n(.*?)```", p.read_text(), re.DOTALL) for p in PAGES}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[] if name in ("README.md", "index.md") else pytest.mark.slow)
        for name, blocks in EXAMPLES.items()
        if blocks
    ],
)
def test_page(page):
    names = {"__name__": "__main__"}
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), names)
    plt.close("all")
    assert "bj" in names
    assert all(value.converged for value in names.values() if hasattr(value, "aic"))


@pytest.mark.exhaustive_after(2)
@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    fast = "assert not any(globals()[x].safeguarded.any() for x in {'fit', 'fits'} & {*globals()})"
    outputs = [output for cell in execute(path, fast).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
