import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from bellmanjax._tracing import compiled
from bellmanjax._tracing.disk_cache import Store, digest
from bellmanjax._tracing.traced import trace
from tests.backend.test_compiled_code import run_fresh
from tests.support import close, kalman

Y = [0.3, -0.2, 1.1]
SESSION = """
import json, numpy as np
from bellmanjax._filtering import filtering
bj.configure(cache={folder!r})
set_up, traces = filtering.set_up, []
filtering.set_up = lambda *arguments: traces.append(1) or set_up(*arguments)
T = lambda x: {transition} * np.eye({size})
signal = bj.Signal(bj.families.Normal(0.5), np.ones({size}))
model = bj.Model(signal, bj.LinearGaussian(T, 0.1), bj.Gaussian(np.zeros({size}), 1.0))
result = bj.filter(model, {y}, inputs=np.full(3, 0.9))
assert jax.tree.structure(result) == jax.tree.structure(jax.tree.map(abs, result))
print(json.dumps([len(traces), float(result.log_likelihood)]))
"""


def traces_of_a_right_session(folder, transition, phi, size=20):
    code = SESSION.format(folder=str(folder), transition=transition, size=size, y=Y)
    traces, value = json.loads(run_fresh(code).stdout)
    eye = np.eye(size)
    oracle = kalman(Y, phi * eye, 0.1 * eye, np.ones(size), 0.5, np.zeros(size), eye)
    close(value, oracle.llf_obs.sum())
    return traces


@pytest.mark.slow
def test_a_second_process_traces_no_filter_and_takes_no_stale_or_damaged_one(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first = pool.map(lambda _: traces_of_a_right_session(tmp_path, "x * 0.5", 0.45), range(2))
        assert max(first) == 1
    (entry,) = (tmp_path / "programs").iterdir()
    assert traces_of_a_right_session(tmp_path, "x * 0.25", 0.225) == 0
    assert traces_of_a_right_session(tmp_path, "x / 2.0", 0.45) == 1
    entry.write_bytes(entry.read_bytes()[:-100])
    assert traces_of_a_right_session(tmp_path, "x * 0.5", 0.45) == 1
    assert traces_of_a_right_session(tmp_path, "x * 0.5", 0.45) == 0


def test_a_stored_program_serves_until_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_store", Store(tmp_path))
    traces = []

    def double(x):
        traces.append(x.dtype)
        return 2 * x

    def as_if_restarted(x):
        return compiled.compiled(lambda x: double(x))(x)

    assert [as_if_restarted(np.float64(x)) for x in (1, 2)] == [2, 4]
    assert len(traces) == 1
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert as_if_restarted(np.float64(3)) == 6
    assert as_if_restarted(np.float32(4)).dtype == np.float32
    assert len(traces) == 3


def name_of(function):
    return digest(jax.tree.structure(trace(function, 1.0)))


def test_names_follow_the_computation_and_the_settings():
    name = name_of(lambda x: x**2)
    assert name and name == name_of(lambda z: z**2) != name_of(lambda x: x**3)
    with jax.default_matmul_precision("highest"):
        assert name_of(lambda x: x**2) != name


def test_code_that_another_process_cannot_identify_has_no_name():
    class Own:
        pass

    assert name_of(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x)) is None
    assert digest(Own) is digest(Own()) is digest(lambda: 0) is None
