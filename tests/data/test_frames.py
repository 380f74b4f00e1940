"""pandas in and out, and the plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from tests.support import PAPER, ar1, close, counts

Y = counts(12)
CALENDARS = {
    "daily": pd.date_range("2020-01-01", periods=15),
    "hourly": pd.date_range("2020-03-29", periods=15, freq="h", tz="Europe/London"),
    "weekly": pd.date_range("2020-01-05", periods=15, freq="W"),
    "month starts": pd.date_range("2020-01-01", periods=15, freq="MS"),
    "month ends": pd.date_range("2020-01-31", periods=15, freq="ME"),
    "quarters": pd.period_range("2020Q1", periods=15, freq="Q"),
    "years": pd.Index(range(1990, 2020, 2)),
}


def bare(index):
    """The same labels without their frequency, as a CSV file would give them."""
    return pd.Index(list(index))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALENDARS)
def test_labels_come_back_and_forecasts_continue_them(name):
    index = CALENDARS[name]
    result = bj.smooth(ar1(), pd.Series(Y, bare(index[:12])))
    frame = result.to_frame()
    assert list(frame.index) == list(index[:12])
    close(frame["smoothed"], bj.smooth(ar1(), Y).smoothed.mean)
    assert list(bj.forecast(ar1(), result.state, 3).to_frame().index) == list(index[12:])
    later = bj.update(ar1(), result.state, 1).state
    assert list(bj.forecast(ar1(), later, 2).states.to_frame().index) == list(index[13:])


@pytest.mark.parametrize("name", CALENDARS)
def test_a_gap_in_a_calendar_is_refused(name):
    with pytest.raises(ValueError, match="has a gap between"):
        bj.filter(ar1(), pd.Series(Y, CALENDARS[name][:13].delete(5)))


def test_a_resumed_filter_must_start_where_the_last_one_ended():
    index = pd.date_range("2020-01-01", periods=25)
    state = bj.filter(ar1(), pd.Series(Y, index[:12])).state
    assert bj.filter(ar1(), pd.Series(Y, index[12:24]), state=state).converged
    with pytest.raises(ValueError, match="must start at 2020-01-13"):
        bj.filter(ar1(), pd.Series(Y, index[13:]), state=state)


def test_holidays_only_warn_and_uneven_times_are_refused():
    y = pd.Series(Y, pd.bdate_range("2020-01-01", periods=13).delete(5))
    with pytest.warns(UserWarning, match="gap"):
        close(bj.log_likelihood(ar1(), y), bj.log_likelihood(ar1(), Y))
    with pytest.raises(ValueError, match="time between rows"):
        bj.log_likelihood(ar1(), pd.Series(Y, np.cumsum(np.sqrt(np.arange(12)))))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (CALENDARS["daily"][[0, 2, 1]], "not sorted.*sort_index"),
        (CALENDARS["daily"][[0, 1, 1]], "repeats 2020-01-02"),
        (pd.to_datetime(["2020-01-01", None, "2020-01-03"]), "no date in row 1"),
        (["2020-03", "2020-01", "2020-02"], "not sorted"),
        (pd.MultiIndex.from_arrays([[0, 0, 1], [0, 1, 0]]), "MultiIndex"),
    ],
)
def test_a_bad_index_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        bj.filter(ar1(), pd.Series([1, 2, 3], index))


def test_inputs_must_share_the_index_and_errors_give_the_date():
    index = CALENDARS["daily"]
    model = ar1(obs=bj.Signal(bj.families.Poisson(), d=lambda x: x["dose"]))
    y, dose = pd.Series(Y, index[:12]), pd.Series(0.0, index)
    with pytest.raises(ValueError, match=r"index of inputs\['dose'\] differs"):
        bj.filter(model, y, inputs={"dose": dose[1:13]})
    with pytest.raises(ValueError, match=r"time index 0 \(2020-01-01"):
        bj.filter(model, y - 100, inputs={"dose": dose[:12]})
    state = bj.filter(model, y, inputs={"dose": dose[:12]}).state
    with pytest.raises(ValueError, match=r"index of inputs\['dose'\] differs"):
        bj.forecast(model, state, 3, inputs={"dose": dose[:3]})
    assert (
        bj.forecast(model, state, 3, inputs={"dose": dose[12:]}).to_frame().index.equals(index[12:])
    )


def test_column_names_come_back():
    y = pd.DataFrame({"north": Y, "south": Y[::-1]})
    model = ar1(init=bj.Gaussian([0, 0], 1.0))
    result = bj.filter(model, y, method=PAPER)
    close(
        result.to_frame()["filtered"]["south"],
        bj.filter(ar1(), Y[::-1], method=PAPER).filtered.mean,
    )
    assert list(bj.forecast(model, result.state, 2).to_frame()["mean"]) == ["north", "south"]


def test_plots_draw_the_numbers_on_the_axes_they_are_given():
    y = pd.Series(Y, CALENDARS["quarters"][:12])
    result, (_, axes) = bj.smooth(ar1(), y), plt.subplots(7)
    ahead, residuals = bj.forecast(ar1(), result.state, 3), bj.residuals(ar1(), y)
    assert bj.plot.states(result.smoothed, y, transform=np.exp, ax=axes[0]) is axes[0]
    close(axes[0].lines[0].get_ydata(), np.exp(result.smoothed.mean))
    close(axes[0].lines[1].get_ydata(), Y)
    assert bj.plot.forecast(ahead, y, ax=axes[1]).lines[0].get_xdata()[0] == np.datetime64(
        "2023-01-01"
    )
    bj.plot.components({"level": result.smoothed}, axes=axes[2:3])
    assert axes[2].get_ylabel() == "level"
    bj.plot.residuals(residuals, axes=axes[3:6])
    close([bar.get_height() for bar in axes[5].containers[0]], residuals.autocorrelation(11))
    grid = np.arange(6.0).reshape(3, 2)
    close(bj.plot.space_time(grid, ax=axes[6]).collections[0].get_array(), grid.T)
    plt.close("all")


def test_a_plot_takes_a_whole_result_and_marks_whole_years():
    y = pd.Series(Y, range(1960, 1972))[:4]
    result = bj.smooth(ar1(), y)
    for source, law in ((result, result.smoothed), (bj.filter(ar1(), y), result.filtered)):
        ax = bj.plot.states(source, y)
        close(ax.lines[0].get_ydata(), law.mean)
        assert np.all(ax.get_xticks() % 1 == 0)
    with pytest.raises(TypeError, match=r"such as fit\.smooth\(\)"):
        bj.plot.states(result.state.filtered)
    plt.close("all")
