"""Ways for a function to reach a number. Each takes `offset` and gives `a -> a + offset`."""

import dataclasses
import functools
import math
import sysconfig
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

OFFSET, TABLE, NOTEBOOK = 0.0, {}, {"eqx": eqx}
SETTINGS, INSTALLED = types.ModuleType("settings"), types.ModuleType("installed")
exec(
    compile("def shift(a): return a + OFFSET", f"{sysconfig.get_path('purelib')}/x.py", "exec"),
    vars(INSTALLED),
)
exec("class Shift(eqx.Module):\n def __call__(self, a): return helper(a)", NOTEBOOK)


class Settings:
    offset = 0.0


class Holder:
    def __init__(self, offset):
        self.offset = offset

    def shift(self, a):
        return a + self.offset


@dataclasses.dataclass(frozen=True)
class Frozen:
    offset: float


class Fields(eqx.Module):
    offset: float

    def __call__(self, a):
        return a + self.offset


def by_global(a):
    return a + OFFSET


def by_argument(a, settings):
    return a + settings.offset


@jax.custom_jvp
def by_custom_jvp(a):
    return a + OFFSET


by_custom_jvp.defjvp(lambda a, da: (by_custom_jvp(*a), da[0]))


@jax.custom_vjp
def by_custom_vjp(a):
    return a + OFFSET


by_custom_vjp.defvjp(lambda a: (by_custom_vjp(a), None), lambda _, g: (g,))


def _with_global(function):
    def way(offset):
        global OFFSET
        OFFSET = offset
        return lambda a: function(a)

    return way


def _set(owner, name, function):
    def way(offset):
        setattr(owner, name, offset)
        return function

    return way


def _redefined_helper(offset):
    exec(f"def helper(a): return a + {offset!r}", NOTEBOOK)
    return NOTEBOOK["Shift"]()


def _global_dict(offset):
    TABLE["offset"] = offset
    return lambda a: jnp.append(a, TABLE["offset"]).sum()


def _attribute(offset):
    def shift(a):
        return a + shift.offset

    shift.offset = offset
    return shift


def _recursion(offset):
    def add(a, times=2):
        return a if times == 0 else add(a + offset / 2, times - 1)

    return add


def _holding(holder):
    return lambda a: a + holder.offset


def _ordered(table):
    return lambda a: a + next(iter(table.values()))


def _keyed(offset):
    key = jax.random.key(1)
    return lambda a: a + offset * jnp.sign(jax.random.uniform(key))


def _loop(offset):
    # JAX cannot differentiate a while loop in reverse, so it does not see the state.
    return lambda a: (
        a + lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + offset / 2), (0, 0.0))[1]
    )


WAYS = {
    "closure": lambda offset: lambda a: a + offset,
    "array": lambda offset: _ordered({"z": np.array(offset)}),
    "global": _with_global(by_global),
    "module": _set(SETTINGS, "offset", lambda a: a + SETTINGS.offset),
    "installed helper": _set(INSTALLED, "OFFSET", lambda a: INSTALLED.shift(a)),
    "class as argument": _set(Settings, "offset", lambda a: by_argument(a, Settings)),
    "redefined helper": _redefined_helper,
    "global dict": _global_dict,
    "ordered dict": lambda offset: _ordered({"z": offset, "a": 7.0}),
    "attribute": _attribute,
    "recursion": _recursion,
    "method": lambda offset: Holder(offset).shift,
    "dataclass": lambda offset: _holding(Frozen(offset)),
    "namespace": lambda offset: _holding(types.SimpleNamespace(offset=offset)),
    "equinox": Fields,
    "default": lambda offset: lambda a, shift=offset: a + shift,
    "partial": lambda offset: functools.partial(lambda s, a: a + s, offset),
    "math": lambda offset: lambda a: a + math.log(np.exp(offset)),
    "branch": lambda offset: lambda a: a + (offset if offset > 0 else 0.0),
    "isscalar": lambda offset: lambda a: a + (offset if np.isscalar(offset) else 9.0),
    "key": _keyed,
    "jit": lambda offset: jax.jit(lambda a: a + offset),
    "scan": lambda offset: lambda a: lax.scan(lambda s, _: (s + offset / 2, None), a, length=2)[0],
    "cond": lambda offset: lambda a: lax.cond(a > 0, lambda: a + offset, lambda: offset + a),
    "while": _loop,
    "custom_jvp": _with_global(by_custom_jvp),
    "custom_vjp": _with_global(by_custom_vjp),
}
