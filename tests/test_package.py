import re
from pathlib import Path

import bellmanjax as bj

PACKAGE = Path(bj.__file__).parent
LAYERS = [
    *("_backend", "_numerics", "_tracing", "_data", "_model", "families"),
    *("_step", "_filtering", "_prediction", "_paths", "_particles", "_estimation", "_many"),
]


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS, 1):
        for path in (PACKAGE / layer).glob("*.py"):
            imported = set(re.findall(r"^from bellmanjax\.(\w+)", path.read_text(), re.MULTILINE))
            assert imported <= set(LAYERS[:depth]), path


def test_what_is_public_is_declared_and_in_the_reference():
    assert sorted(name for name in vars(bj) if not name.startswith("_")) == sorted(bj.__all__)
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert all(f"::: bellmanjax.{name}\n" in reference for name in bj.__all__)
