"""The fast pass's test of a rule on a line, against the safeguarded pass's."""

import jax
import numpy as np

from bellmanjax._numerics.quadrature import RETRY, line_rule


def test_the_strict_error_is_never_the_smaller_one():
    rule, rng = line_rule(40), np.random.default_rng(0)
    x, draw = rule.points[:, 0], lambda low, high: rng.uniform(low, high, (5000, 1))
    bell = -((x - draw(-1, 1)) ** 2) / 2 / np.exp(draw(-2, 2))
    spike = draw(-30, 5) - (x - draw(-9, 9)) ** 2 / np.exp(draw(-8, 2))
    curves = np.where(x > draw(-9, 0), np.logaddexp(bell, spike), -np.inf)
    plain, strict = (
        jax.jit(jax.vmap(own.read, (0, None, None)))(curves, 0.0, 1.0).error
        for own in (rule, rule._replace(is_strict=True))
    )
    assert 0.1 < np.mean(strict < RETRY) < 0.9
    assert not np.any(strict < plain - 1e-12)
