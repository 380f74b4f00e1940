"""Fails if a name or an argument that a release's user docs show is gone.

Usage: api.py COMMIT. A default or a value may change.
"""

import re
import subprocess
import sys
from pathlib import Path

import griffe

# Base classes are private. A member that goes with one is still found.
ALLOWED = (
    griffe.ParameterChangedDefaultBreakage,
    griffe.AttributeChangedValueBreakage,
    griffe.ClassRemovedBaseBreakage,
)
RELEASE = sys.argv[1]


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], text=True)


def listed(reference: str, package: griffe.Object) -> dict[str, griffe.Object]:
    """What a reference page renders. Users know a result's class by its name and not its module."""
    paths = re.findall(r"^::: bellmanjax\.(\S+)", reference, re.MULTILINE)
    return {path.rpartition(".")[2]: package[path] for path in paths}


def has(package: griffe.Object, path: str) -> bool:
    try:
        return package[path] is not None
    except KeyError:
        return False


def members(objects: dict[str, griffe.Object]) -> set[str]:
    return {name for found in objects.values() for name in found.all_members}


old, new = griffe.load_git("bellmanjax", ref=RELEASE), griffe.load("bellmanjax", search_paths=["."])
pages = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "notebooks").split()
pages = [page for page in pages if page.endswith((".md", ".ipynb")) and "architecture" not in page]
text = git("show", *(f"{RELEASE}:{page}" for page in pages))
before = listed(git("show", f"{RELEASE}:docs/reference.md"), old)
after = listed(Path("docs/reference.md").read_text(), new)

gone = [
    f"bj.{x}" for x in set(re.findall(r"\bbj\.(\w+(?:\.\w+)*)", text)) if has(old, x) > has(new, x)
]
gone += before.keys() - after.keys()
gone += (f".{x}" for x in set(re.findall(r"\.([a-z]\w*)", text)) & members(before) - members(after))
pairs = [(old, new), *((before[name], after[name]) for name in before.keys() & after.keys())]
changes = (change for pair in pairs for change in griffe.find_breaking_changes(*pair))
breaks = {change.explain() for change in changes if not isinstance(change, ALLOWED)}
sys.exit("\n".join(sorted(breaks | {f"{name} is gone." for name in gone})) or None)
