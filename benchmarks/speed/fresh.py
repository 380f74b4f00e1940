"""Measurements that need a process of their own: first calls, peak memory, no `configure()`."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bellmanjax as bj
from bellmanjax._filtering import plan
from benchmarks.report import seconds, side_by_side
from benchmarks.speed import peers, workloads

# Taken on import, so that a child does not inherit the flags that `configure()` sets later.
_ENVIRONMENT = dict(os.environ)


def measure(task: str, *arguments: Any) -> dict[str, Any]:
    """Run one of the functions below in a new interpreter."""
    command = [sys.executable, "-m", __name__, task, json.dumps(arguments)]
    root = Path(__file__).parents[2]
    output = subprocess.check_output(command, cwd=root, env=_ENVIRONMENT, text=True)
    return json.loads(output.splitlines()[-1])


def first_call(library: str, gradient: bool) -> dict[str, Any]:
    bj.configure()
    y = workloads.poisson_data(5000)[1]
    if library == "ours without blocks":
        plan.SHORTEST = sys.maxsize
    if library == "dynamax":
        run = peers.load_dynamax_scalar()
        likelihood = lambda p, y: run(p, y)[2]  # noqa: E731
    else:
        run = lambda p, y: workloads.filter_outputs(workloads.poisson(p), y)  # noqa: E731
        likelihood = lambda p, y: bj.log_likelihood(workloads.poisson(p), y)  # noqa: E731
    work = jax.jit(jax.value_and_grad(likelihood) if gradient else run)
    jax.devices()
    return {"seconds": seconds(lambda: work(workloads.POISSON, y))}


def warm_calls(configured: bool) -> dict[str, Any]:
    if configured:
        bj.configure()
    jax.config.update("jax_enable_x64", True)
    y = workloads.poisson_data(5000)[1]
    run = jax.jit(lambda p: workloads.filter_outputs(workloads.poisson(p), y))
    slope = jax.jit(jax.value_and_grad(lambda p: bj.log_likelihood(workloads.poisson(p), y)))
    params, (model, monthly) = workloads.POISSON, workloads.seasonal(5000)
    works = {"filter": lambda: run(params), "gradient": lambda: slope(params)}
    return side_by_side(works | {"seasonal": lambda: bj.filter(model, monthly)})


def many_likelihoods(series: int, n: int) -> dict[str, Any]:
    bj.configure()
    y = np.tile(workloads.poisson_data(n, 1000)[1], (series // 1000, 1))
    run = bj.batch(lambda one: bj.log_likelihood(workloads.poisson(workloads.POISSON), one))
    return {"seconds": seconds(lambda: run(y))}


def cloud_gradient(m: int, n: int) -> dict[str, Any]:
    bj.configure()
    y = workloads.cloud(m, n)[2]
    slope = jax.jit(jax.grad(lambda p: bj.log_likelihood(bj.models.Cloud(m)(*p), y)))
    return {"seconds": seconds(lambda: slope(np.array(workloads.CLOUD)))}


def large_state(name: str, verb: str) -> dict[str, Any]:
    bj.configure()
    if name == "ratings":
        model, inputs, y = workloads.ratings(1000, 20_000)
    else:
        (model, y), inputs = workloads.seasonal(2 * 365 * 24, 168), None
    run = getattr(bj, verb)
    return {"seconds": seconds(lambda: run(model, y, inputs=inputs, variances_only=True))}


def long_series(verb: str, n: int) -> dict[str, Any]:
    bj.configure()
    model, y = workloads.poisson(workloads.POISSON), workloads.poisson_data(n)[1]
    return side_by_side({"seconds": lambda: getattr(bj, verb)(model, y)}, rounds=3)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux ru_maxrss also counts the parent that forked this process.
        peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({**result, "peak_gib": peak / 2**30}))
