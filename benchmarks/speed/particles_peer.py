"""Times the `particles` package, which needs an environment of its own. Prints JSON."""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors, distributions, state_space_models


def main() -> None:
    (c, phi, sigma), y = json.load(sys.stdin)

    class Counts(state_space_models.StateSpaceModel):
        def PX0(self) -> distributions.ProbDist:
            return distributions.Normal(c, np.hypot(phi, sigma))

        def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
            return distributions.Normal(c + phi * xp, sigma)

        def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
            return distributions.Poisson(np.exp(x))

    for data in (y[:50], y):
        model = state_space_models.Bootstrap(Counts(), data)
        run = particles.SMC(model, N=1000, collect=[collectors.Moments()])
        start = time.perf_counter()
        run.run()
    took = time.perf_counter() - start
    print(json.dumps([took, [moments["mean"] for moments in run.summaries.moments]]))


if __name__ == "__main__":
    main()
