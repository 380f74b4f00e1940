import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from tests.support import close, noise

MODEL = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(0.9, 0.5))
Y = pd.Series(noise(20), pd.date_range("2024-01-01", periods=20, name="$date_$"))


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def test_users_text_stays_text():
    law = bj.smooth(MODEL, Y).smoothed
    ax = bj.plot.states(law, Y, label="_level")
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text().endswith("_level")
    (ax,) = bj.plot.components({"ads_$_vs_promo_$": law})
    ax.figure.canvas.draw()
    assert ax.get_ylabel().replace("\\", "") == "ads_$_vs_promo_$"


def test_a_diffuse_state_is_left_blank_and_an_element_is_named():
    law = bj.Gaussian(np.ones((3, 2)), np.array([np.diag([v, v]) for v in (np.inf, 1, 1)]))
    line = bj.plot.states(law, element=1).lines[0]
    assert np.isnan(line.get_ydata()).tolist() == [True, False, False]
    assert line.get_label() == "state 1"


def test_one_step_ahead_is_a_point_after_undated_data():
    ahead = bj.forecast(MODEL, bj.filter(MODEL, Y).state, 1)
    ax = bj.plot.forecast(ahead, Y.to_numpy())
    point, data = ax.lines
    assert point.get_marker() == "o" and point.get_xdata()[0] == data.get_xdata()[-1] + 1
    close(ax.collections[0].get_segments()[0][:, 1], np.ravel(ahead.y.interval()))
