"""A fit's own verbs start on code that is not optimised."""

import bellmanjax as bj
from tests.support import ar1, close, compilations, counts, same_run

OPTIMISED = True


def test_hasty_code_gives_the_same_results_and_gives_way_once_it_is_used_often():
    y = counts(60)
    fit = bj.fit(lambda c: ar1(c=c), y, {"c": 0.0}, method=bj.Method(order=2))
    hasty = fit.smooth()
    with compilations() as found:
        for _ in range(19):
            fit.smooth()
        assert not found
        optimised = fit.smooth()
        assert len(found) == 1
    same_run(hasty, optimised, 1e-10)
    close(fit.forecast(3).y.mean, bj.forecast(fit.model, optimised.state, 3).y.mean, 1e-10)
