"""The library leaves the process as it found it, and refuses at once what is too large."""

import stat
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax._backend import caller, memory
from bellmanjax._configure import _private_folder
from bellmanjax.components import Seasonal
from tests.support import KEY, ar1, counts


def test_no_module_touches_the_filters_of_warnings():
    for path in Path(bj.__file__).parent.rglob("*.py"):
        assert "catch_warnings(" not in path.read_text() and "simplefilter" not in path.read_text()


def test_each_thread_collects_only_its_own_warnings():
    def work(number):
        with caller.collecting() as caught:
            for _ in range(200):
                caller.warn(str(number))
        return {str(warning) for warning in caught}

    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(8))) == [{str(number)} for number in range(8)]
    assert warnings.filters == filters
    with pytest.warns(UserWarning, match="again"):
        caller.warn("again")


def test_the_folder_of_compiled_code_is_private(tmp_path):
    folder = _private_folder(tmp_path / "code")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o775)
    with pytest.raises(PermissionError, match="chmod 700"):
        bj.configure(cache=folder)


def test_a_cap_on_the_address_space_counts_as_the_memory(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**30, 2**30))
    with pytest.raises(ValueError, match=r"only 1\.0 GiB"):
        memory.check_room(2**28, np.float64, "a path", "")


def test_sizes_past_the_limits_are_refused():
    model = ar1()
    state = bj.filter(model, counts()).state
    for call, text in [
        (lambda: bj.forecast(model, state, 10**9), "steps must be at most"),
        (lambda: bj.forecast(model, state, 12, draws=10**9), "draws must be at most"),
        (lambda: bj.simulate(model, KEY(0), 10**10), "n must be at most"),
        (lambda: Seasonal(8760), "harmonics"),
        (lambda: Seasonal(10**6, harmonics=10**5), "harmonics must be at most"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


@pytest.mark.parametrize(
    "verb",
    [
        bj.filter,
        bj.smooth,
        bj.joint_mode,
        lambda model, y: bj.importance_sample(model, y, KEY(0), 100),
        lambda model, y: bj.particle_smoother(model, y, KEY(0)),
        lambda model, y: bj.forecast(model, bj.filter(model, y[:1]).state, len(y)),
    ],
    ids=["filter", "smooth", "joint_mode", "importance_sample", "particle_smoother", "forecast"],
)
@pytest.mark.slow_after(2)
def test_a_random_path_past_a_cap_on_memory_is_refused(verb, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**24, 2**24))
    rng = np.random.default_rng(0)
    for size in rng.integers(20, 60, 2):
        obs = bj.Signal(bj.families.Poisson(), np.ones(size) / size)
        model = bj.Model(obs, bj.LinearGaussian(0.9, np.ones(size)))
        # One covariance for each step would already be too much.
        length = int(rng.uniform(1, 10) * 2**24 / 8 / size**2) + 1
        with pytest.raises(ValueError, match="GiB of memory"):
            verb(model, np.ones(length))
