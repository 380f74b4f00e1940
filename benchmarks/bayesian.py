"""NUTS on `bj.log_likelihood`, beside NUTS over the parameters and the whole path."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import bellmanjax as bj
from benchmarks import report

NAMES = "mean", "phi", "sigma"


def build(mean: Any, phi: Any, sigma: Any) -> bj.Model:
    return bj.Model(bj.families.Poisson(), bj.LinearGaussian(phi, sigma**2, mean * (1 - phi)))


def _parameters() -> list[Any]:
    priors = dist.Normal(0, 2), dist.Uniform(-1, 1), dist.HalfNormal(1)
    return [numpyro.sample(name, prior) for name, prior in zip(NAMES, priors, strict=True)]


def filtered(y: Any, order: Any) -> None:
    method = bj.Method(order=order)
    numpyro.factor("y", bj.log_likelihood(build(*_parameters()), y, method=method))


def from_shocks(y: Any) -> None:
    mean, phi, sigma = _parameters()
    shocks = sigma * numpyro.sample("shocks", dist.Normal().expand([len(y)]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    path = jax.lax.scan(lambda a, shock: (phi * a + shock,) * 2, 0.0, shocks)[1]
    numpyro.sample("y", dist.Poisson(jnp.exp(mean + path)), obs=y)


def from_states(y: Any) -> None:
    mean, phi, sigma = _parameters()
    path = numpyro.sample("path", dist.Normal().expand([len(y)]).mask(False))
    numpyro.factor("start", dist.Normal(mean, sigma / jnp.sqrt(1 - phi**2)).log_prob(path[0]))
    steps = dist.Normal(mean + phi * (path[:-1] - mean), sigma).log_prob(path[1:])
    numpyro.factor("steps", steps.sum())
    numpyro.sample("y", dist.Poisson(jnp.exp(path)), obs=y)


def sample(posterior: Callable[[], None], draws: int) -> tuple[np.ndarray, float]:
    """Draws of the parameters, and the seconds that they took after the warm-up."""
    nuts = NUTS(posterior, dense_mass=[NAMES])
    mcmc = MCMC(nuts, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.warmup(jax.random.key(1))
    warm = mcmc.post_warmup_state

    @jax.jit
    def chain(state: Any) -> Any:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = nuts.sample(state, (), {})
            return state, {name: state.z[name] for name in NAMES}

        return jax.lax.scan(step, state, length=draws)[1]

    compiled, start = chain.lower(warm).compile(), time.perf_counter()
    free = jax.block_until_ready(compiled(warm))
    seconds = time.perf_counter() - start
    found = jax.vmap(functools.partial(numpyro.infer.util.constrain_fn, _parameters, (), {}))(free)
    return np.stack([found[name] for name in NAMES], axis=1), seconds


def main() -> None:
    options = report.parser(__doc__).parse_args()
    bj.configure()
    print(report.machine())
    length, draws = (100, 200) if options.quick else (1000, 8000)
    y = bj.simulate(build(1.0, 0.9, 0.3), jax.random.key(0), length).y
    samplers = {
        "The path, as shocks": lambda: from_shocks(y),
        "The path, as states": lambda: from_states(y),
        **{f"order={k!r}": functools.partial(filtered, y, k) for k in ("auto", 1, 2)},
    }
    rows = []
    for name, posterior in samplers.items():
        found, seconds = sample(posterior, draws)
        laws = (f"{m:.3f} ± {s:.3f}" for m, s in zip(found.mean(0), found.std(0), strict=True))
        rows.append([name, *laws, f"{effective_sample_size(found[None]).min() / seconds:.0f}"])
    report.table(f"{length:,} counts", ["NUTS over", *NAMES, "Effective draws a second"], rows)


if __name__ == "__main__":
    main()
