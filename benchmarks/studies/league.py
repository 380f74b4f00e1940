"""A simulated football league: each team's attack and defence drift, and scores are correlated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

TEAMS, GAMES, PER_ROUND = 36, 2660, 10
# Time is in years. `shared` is the mean number of goals that both teams get alike.
TRUTH = {"base": 0.05, "home": 0.3, "shared": 0.1, "reversion": 0.3, "sigma": 0.2}


def league(base: Any, home: Any, shared: Any, reversion: Any, sigma: Any) -> bj.Model:
    """The state holds every attack, and then every defence."""

    def log_obs(goals: Any, signal: Any) -> Any:
        k = jnp.arange(8.0)
        own = jnp.maximum(goals - k[:, None], 0)
        terms = jnp.sum(own * signal - jnp.exp(signal) - special.gammaln(own + 1), axis=1)
        return special.logsumexp(terms + stats.poisson.logpmf(k, shared), where=k <= goals.min())

    def Z(game: Any) -> Any:
        sides = jax.nn.one_hot(game["teams"], TEAMS)
        return jnp.concatenate([sides, -sides[::-1]], axis=1)

    scores = bj.Signal(log_obs, Z, base + home * np.array([1, 0]))
    return bj.Model(scores, bj.LinearSDE(-reversion, sigma, dt=lambda game: game["years"]))


def data(games: int = GAMES) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """The scores, the fixtures and the true states, drawn with NumPy. A year has 38 rounds."""
    rng, (base, home, shared, reversion, sigma) = np.random.default_rng(0), TRUTH.values()
    rounds = games // PER_ROUND
    spread = sigma / (2 * reversion) ** 0.5
    kept = np.exp(-reversion / 38)
    states = [spread * rng.normal(size=2 * TEAMS)]
    for _ in range(rounds - 1):
        states.append(
            kept * states[-1] + spread * (1 - kept**2) ** 0.5 * rng.normal(size=2 * TEAMS)
        )
    teams = np.concatenate([rng.permutation(TEAMS)[: 2 * PER_ROUND] for _ in states]).reshape(-1, 2)
    states, t = np.repeat(states, PER_ROUND, axis=0), np.arange(games)[:, None]
    signal = base + home * np.array([1, 0]) + states[t, teams] - states[t, TEAMS + teams[:, ::-1]]
    goals = rng.poisson(np.exp(signal)) + rng.poisson(shared, (games, 1))
    return goals, {"teams": teams, "years": (t[:, 0] % PER_ROUND == 0) / 38}, states


def study(quick: bool) -> tuple[Any, Any]:
    goals, fixtures, states = data(380 if quick else GAMES)
    guesses = {"shared": 0.2, "reversion": 0.5, "sigma": 0.3}
    start = {"base": 0.0, "home": 0.0} | {name: bj.Positive(x) for name, x in guesses.items()}
    fit = bj.fit(league, goals, start, inputs=fixtures)
    for name, truth in TRUTH.items():
        print(
            f"{name}: {(fit.params[name] - truth) / fit.std_errors[name]:+.1f} errors from {truth}"
        )
    smoothed = bj.smooth(fit.model, goals, inputs=fixtures, variances_only=True).smoothed
    figure, axes = report.new_figure(2, height=2.8)
    for ax, element, title in zip(axes, (0, TEAMS), ("attack", "defence"), strict=True):
        bj.plot.states(smoothed, element=element, ax=ax).get_legend().remove()
        ax.plot(states[:, element], color="black", linewidth=0.7)
        ax.set(title=f"One team's {title}, smoothed and true", xlabel="Game")
    return fit, figure


if __name__ == "__main__":
    runner.run("league", study)
