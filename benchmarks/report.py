"""Timing, tables and figures."""

import argparse
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small size; saves no figure")
    return result


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def side_by_side(works: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """Median warm seconds. The contenders take turns, so that drift in the machine hits all."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for work in works.values():
        seconds(work)
    for _ in range(rounds):
        for name, work in works.items():
            first = seconds(work)
            # Short work is repeated, so that it is not timed on the caches its rival left behind.
            times[name] += [seconds(work) for _ in range(5)] if first < 0.05 else [first]
    return {name: statistics.median(values) for name, values in times.items()}


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n", *("| " + " | ".join(map(str, r)) + " |" for r in lines), sep="\n")
    print(flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    return (
        f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores; "
        f"{jax.device_count()} x {device.device_kind} ({device.platform}); "
        f"Python {platform.python_version()}, jax {jax.__version__}"
    )


def new_figure(columns: int = 1, height: float = 3.4) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 9})
    return plt.subplots(1, columns, figsize=(7.5, height), layout="constrained")


def save(figure: Any, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=130)
