"""When compiled code is reused, and when it must not be."""

import functools
import math
import types

import chex
import jax
import numpy as np
import pytest

import bellmanjax as bj
from tests.support import ar1, close, counts, every_form, log_poisson

Y = counts(20)
OFFSET = 0.0
SETTINGS = types.ModuleType("settings")


def expected(offset):
    return bj.log_likelihood(ar1(obs=bj.Signal(bj.families.Poisson(), d=offset)), Y)


@every_form
def test_new_values_cause_no_new_trace(form):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(lambda y, a: log_poisson(y, a), n=1)

    def model(offset, phi):
        return ar1(form, lambda y, a: once(y, a + offset), phi=phi)

    bj.filter(model(0.0, 0.5), counts(20, 1))
    close(bj.filter(model(0.4, 0.9), Y).log_likelihood, expected(0.4))


def test_two_fits_trace_the_density_once():
    calls = []

    def fit(seed, offset):
        def log_obs(y, a):
            calls.append(1)
            return log_poisson(y, a + offset)

        return bj.fit(lambda c: ar1(obs=log_obs, c=c), counts(20, seed), {"c": offset})

    assert fit(0, 0.1).params["c"] != fit(1, 0.2).params["c"]
    assert len(calls) == 1


class Holder:
    def __init__(self, offset):
        self.offset = offset

    def log_obs(self, y, a):
        return log_poisson(y, a + self.offset)


def through_global(offset):
    global OFFSET
    OFFSET = offset
    return lambda y, a: shifted_by_global(y, a)


def shifted_by_global(y, a):
    return log_poisson(y, a + OFFSET)


def through_module(offset):
    SETTINGS.offset = offset
    return lambda y, a: log_poisson(y, a + SETTINGS.offset)


def through_ordered_dict(offset):
    table = {"z": offset, "a": 7.0}
    return lambda y, a: log_poisson(y, a + next(iter(table.values())))


def through_recursion(offset):
    def add(a, times):
        return a if times == 0 else add(a + offset / 2, times - 1)

    return lambda y, a: log_poisson(y, add(a, 2))


ROUTES = {
    "global": through_global,
    "module": through_module,
    "dict": through_ordered_dict,
    "recursion": through_recursion,
    "method": lambda offset: Holder(offset).log_obs,
    "default": lambda offset: lambda y, a, shift=offset: log_poisson(y, a + shift),
    "partial": lambda offset: functools.partial(lambda s, y, a: log_poisson(y, a + s), offset),
    "math": lambda offset: lambda y, a: log_poisson(y, a + math.log(np.exp(offset))),
    "branch": lambda offset: lambda y, a: log_poisson(y, a + (offset if offset > 0 else 0)),
    "jit": lambda offset: jax.jit(lambda y, a: log_poisson(y, a + offset)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_changed_value_is_never_stale(route):
    for offset in (0.25, 0.5, 1):
        close(bj.log_likelihood(ar1(obs=ROUTES[route](offset)), Y), expected(float(offset)))


def test_gradients_reach_values_inside_opaque_objects():
    def likelihood(offset):
        return bj.log_likelihood(ar1(obs=Holder(offset).log_obs), Y)

    close(jax.grad(likelihood)(0.3), jax.grad(expected)(0.3))
