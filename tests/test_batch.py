import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy import optimize

import bellmanjax as bj
from bellmanjax._backend import lapack
from tests.support import KEY, ar1, close, counts, trees_close


def many(series):
    return np.array([counts(20, seed) for seed in range(series)])


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(("series", "chunk"), [(1, 64), (7, 1), (37, 3), (45, 56)])
def test_any_size_equals_vmap(series, chunk):
    def run(y):
        return bj.smooth(ar1(), y)

    trees_close(bj.batch(run, chunk=chunk)(many(series)), jax.vmap(run)(many(series)), 1e-12)


@pytest.mark.slow
def test_large_states_equal_their_separate_runs_and_leave_the_threads_as_they_were():
    model = bj.models.Cloud(40)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0)
    y = np.random.default_rng(0).poisson(1.0, (16, 5, 40))
    separate = [bj.log_likelihood(model, one) for one in y]
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        close(bj.batch(lambda one: bj.log_likelihood(model, one))(y), separate)
        assert threadpoolctl.threadpool_info() == before


def test_shared_arguments_keywords_and_keys(capsys):
    def run(model, key, *, scale):
        return scale * bj.simulate(model, key, 5).states, key

    keys, scale = jax.random.split(KEY(0), 5), np.arange(5.0)
    states, returned = bj.batch(run, (None, 0), progress=True)(ar1(), keys, scale=scale)
    close(states, jax.vmap(run, (None, 0))(ar1(), keys, scale=scale)[0])
    assert np.all(returned == keys)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.slow
def test_settings_that_a_function_closes_over_stay_concrete():
    tol = 1e-6

    def run(y):
        return bj.log_likelihood(ar1(), y, method=bj.Method(tol=tol))

    close(bj.batch(run)(many(19)), jax.vmap(run)(many(19)))


@pytest.mark.exhaustive
def test_under_jit_and_grad():
    def total(mapper):
        return jax.jit(
            jax.grad(lambda c: mapper(lambda y: bj.log_likelihood(ar1(c=c), y))(many(5)).sum())
        )

    close(total(bj.batch)(0.1), total(jax.vmap)(0.1))


def test_the_work_is_shared_between_devices():
    devices = bj.batch(lambda _: jax.lax.axis_index("series"))(np.zeros(6))
    assert devices.tolist() == [0, 0, 0, 1, 1, 1]


ROWS = np.arange(24.0).reshape(4, 6)


def _in_a_mesh(mapper, kind):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    with jax.set_mesh(mesh):
        return mapper(lambda row: row.sum() ** 2)(jax.device_put(ROWS, jax.P("x")))


def _closing_over(mapper, wrap):
    return jax.grad(lambda c: mapper(wrap(c))(ROWS).sum())(0.3)


def _committed(value):
    return jax.device_put(value, jax.devices()[1])


USES = {
    "nested": lambda m: m(m(jnp.sin))(ROWS),
    "under vmap": lambda m: jax.vmap(m(jnp.sin))(ROWS),
    "automatic mesh": lambda m: _in_a_mesh(m, jax.sharding.AxisType.Auto),
    "explicit mesh": lambda m: _in_a_mesh(m, jax.sharding.AxisType.Explicit),
    "jitted closure": lambda m: _closing_over(m, lambda c: jax.jit(lambda x: jnp.sin(c * x))),
    "committed closure": lambda m: _closing_over(
        m, lambda c: lambda x: c * x * _committed(ROWS[0])
    ),
    "committed under grad": lambda m: jax.grad(lambda x: m(jnp.sin)(x).sum())(_committed(ROWS)),
    "committed under jit": lambda m: jax.jit(m(jnp.sin))(_committed(ROWS)),
    "committed and shared": lambda m: m(jnp.add, (0, None))(ROWS, _committed(ROWS[0])),
    "pytree axes": lambda m: m(
        lambda p: p["x"] * p["k"][0] + p["k"][1], ({"x": 1, "k": (None, 0)},)
    )({"x": ROWS, "k": (2.0, ROWS[0])}),
    "last axis": lambda m: m(jnp.cumsum, -1)(ROWS),
    "a shared branch": lambda m: m(lambda x, k: x if k.sum() > 0 else -x, (0, None))(
        ROWS, jnp.ones(2)
    ),
    "no members": lambda m: m(jnp.sum)(ROWS[:0]),
    "complex": lambda m: m(jnp.abs)(ROWS * 1j),
    "constant result": lambda m: m(lambda x: (1.5, None, x))(ROWS),
}


@pytest.mark.quick
@pytest.mark.parametrize("use", USES)
def test_it_works_wherever_vmap_does(use):
    trees_close(USES[use](bj.batch), USES[use](jax.vmap))


def test_two_threads_at_once_leave_blas_as_it_was():
    first, second = lapack.one_thread(), lapack.one_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threadpoolctl.threadpool_info() != before
        second.__exit__(None, None, None)
        with ThreadPoolExecutor(2) as pool:
            sums = list(pool.map(bj.batch(jnp.sum), [ROWS] * 8))
        assert threadpoolctl.threadpool_info() == before
    close(sums, [ROWS.sum(axis=1)] * 8)


def test_unequal_leading_axes_are_refused():
    with pytest.raises(ValueError, match=r"\(3,\), \(4,\)"):
        bj.batch(lambda a, b: a + b)(np.ones(3), np.ones(4))


def test_a_list_of_rows_is_an_array_and_a_list_of_arrays_is_refused():
    run = bj.batch(lambda y: y.sum())
    close(run([[1, 2, 3], [4, None, 6]]), [6, np.nan])
    with pytest.raises(TypeError, match=r"np\.stack.*tuple"):
        run([np.ones(3), np.ones(3)])


@pytest.mark.exhaustive
def test_two_processes_each_run_their_own_rows_and_fit_a_panel_together(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    np.save(tmp_path / "y.npy", many(8))
    command = [sys.executable, "-m", "tests.distributed_worker", address, str(tmp_path)]
    root = Path(__file__).parents[1]
    workers = [subprocess.Popen([*command, str(rank)], cwd=root) for rank in range(2)]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    found = np.concatenate([np.load(tmp_path / f"{rank}.npy") for rank in range(2)], axis=1)
    expected = jax.vmap(lambda y: bj.log_likelihood(ar1(), y))(many(8))
    close(found, [expected, expected])
    fits = [np.load(tmp_path / f"fit-{rank}.npy") for rank in range(2)]
    assert fits[0].tolist() == fits[1].tolist()
    close(fits[0], on_one_device(8), 1e-5)


def on_one_device(count):
    """The maximum of the summed likelihoods and a prior, by SciPy."""
    each = jax.jit(jax.vmap(lambda c, y: bj.log_likelihood(ar1(c=c), y), (None, 0)))

    def loss(c):
        return 9 * c**2 - each(np.float64(c), many(8))[:count].sum()

    c = optimize.minimize_scalar(loss, (-0.2, 0.2), tol=1e-10).x
    bend = (loss(c + 1e-3) - 2 * loss(c) + loss(c - 1e-3)) / 1e-6
    return c, bend**-0.5, 9 * c**2 - loss(c), many(8)[:count].size


@pytest.mark.slow
def test_a_panel_that_does_not_divide_among_the_devices_counts_each_series_once():
    options = {"panel": True, "log_prior": lambda c: -9 * c**2}
    fit = bj.fit(lambda c: ar1(c=c), many(8)[:7], {"c": 0.0}, **options)
    found = [fit.params["c"], fit.std_errors["c"], fit.log_likelihood, fit.observations]
    close(found, on_one_device(7), 1e-5)


@pytest.mark.parametrize("chunk", [3, 56])
def test_on_an_accelerator_a_batch_stays_on_its_devices(chunk, monkeypatch):
    monkeypatch.setenv("BELLMANJAX_ACCELERATOR", "1")
    monkeypatch.delattr("bellmanjax._tracing.devices.aligned_empty")
    rows = jax.numpy.arange(302.0).reshape(151, 2)
    close(bj.batch(lambda row: row[0] * row[1], chunk=chunk)(rows), np.prod(rows, axis=1))
