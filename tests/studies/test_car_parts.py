import numpy as np
import pytest

import bellmanjax as bj
from benchmarks.data import data_file
from benchmarks.studies import car_parts as study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not data_file("car_parts.csv"), reason="BELLMANJAX_DATA is not set"),
    pytest.mark.filterwarnings("ignore:.*forecasts are missing or doubtful"),
]


@pytest.mark.exhaustive
def test_the_forecasts_are_about_as_good_as_the_last_year():
    past, future = study.load(60)
    fits = bj.fit_each(study.MODEL, past, **study.NAMES)
    ahead = study.forecast(fits, future)
    assert fits.converged.all() and len(ahead) == 6 * 60
    assert np.all(np.diff(ahead[study.COLUMNS]) >= 0)
    assert np.mean(ahead["sales"] <= ahead["q0.9"]) > 0.88
    ours, theirs = (
        study.quantile_loss(ahead["sales"], quantiles).mean()
        for quantiles in (ahead[study.COLUMNS], study.last_year(past))
    )
    assert ours < 1.1 * theirs
    study.draw(fits, past, ahead)
