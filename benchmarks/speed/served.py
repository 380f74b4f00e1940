"""Warm work in a process of its own, so that two commits can take turns.

It runs against earlier releases too, so it uses no newer names.
"""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

import bellmanjax as bj
from benchmarks.hard_models import HARD
from benchmarks.speed import first_answer, workloads


def _work(name: str) -> Callable[[], Any]:
    """A million counts at order 1, or else 5,000 steps of a hard model by matched moments."""
    if name == "million":
        model, method = workloads.poisson(workloads.POISSON), bj.Method(order=1)
        y = workloads.poisson_data(10**6)[1]
    else:
        model, method, y = HARD[name].model, bj.Method(order="moments"), HARD[name].simulate(5000)
    y = jax.device_put(y)
    run = jax.jit(lambda y: workloads.filter_outputs(model, y, method=method))
    return lambda: run(y)


@contextlib.contextmanager
def serving(package: str | None, name: str) -> Iterator[Callable[[], Any]]:
    """A function that does the work once, with the bellmanjax in this folder or else this one."""
    command, pipe = [sys.executable, __file__, name], subprocess.PIPE
    environment = first_answer.environment(package)
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, bufsize=0) as process:

        def run() -> None:
            process.stdin.write(b"\n")
            if not process.stdout.readline():
                raise RuntimeError(f"The process for {name} has ended.")

        yield run


if __name__ == "__main__":
    bj.configure()
    work = _work(sys.argv[1])
    for _ in sys.stdin:
        jax.block_until_ready(work())
        print(flush=True)
