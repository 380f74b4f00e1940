"""Fails if a public name or argument of a release is gone. A default or a value may change."""

import sys

import griffe

# Base classes are private. A member that goes with one is still found.
ALLOWED = (
    griffe.ParameterChangedDefaultBreakage,
    griffe.AttributeChangedValueBreakage,
    griffe.ClassRemovedBaseBreakage,
)

current = griffe.load("bellmanjax", search_paths=["."])
breaks = [
    f"{release}: {found.explain()}"
    for release in sys.argv[1:]
    for found in griffe.find_breaking_changes(griffe.load_git("bellmanjax", ref=release), current)
    if not isinstance(found, ALLOWED)
]
sys.exit("\n".join(breaks) or None)
