"""What users may still do with a module's methods."""

import jax
from scipy import stats

import bellmanjax as bj
from tests.support import close


def test_a_public_method_is_a_pytree():
    log_density = bj.families.StudentT(nu=4.0, sigma=2.0).log_density
    close(jax.jit(lambda f: f(0.5, 1.0))(log_density), stats.t.logpdf(0.5, 4, 1, 2**0.5))
