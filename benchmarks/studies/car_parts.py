"""Monthly sales of 1,046 car parts (Snyder, Ord and Beaumont 2012): fit 45 months, forecast 6."""

import numpy as np
import pandas as pd

import bellmanjax as bj
from bellmanjax.components import Level, Structural
from benchmarks import report
from benchmarks.studies import runner

MODEL = Structural(Level(), bj.families.NegativeBinomial)
NAMES = {"by": "part", "time": "month", "y": "sales"}
STEPS, LEVELS = 6, np.array([0.1, 0.25, 0.5, 0.75, 0.9])
COLUMNS = [f"q{level:g}" for level in LEVELS]


def load(parts=None):
    """Long tables of the months to fit and of those to forecast, for evenly spread parts."""
    wide = runner.read("car_parts.csv")
    wide = wide.iloc[np.linspace(0, len(wide) - 1, parts or len(wide)).round().astype(int)]
    table = wide.melt("part", var_name="month", value_name="sales")
    table["month"] = pd.to_datetime(table["month"])
    table = table.sort_values(["part", "month"])
    is_past = table["month"] < np.unique(table["month"])[-STEPS]
    return table[is_past], table[~is_past]


def forecast(fits, future):
    ahead = fits.forecast(STEPS).to_frame(quantiles=LEVELS)
    return ahead.merge(future, on=["part", "month"], validate="one_to_one")


def quantile_loss(sales, quantiles):
    """The mean pinball loss at each level."""
    errors = np.asarray(sales)[:, None] - np.asarray(quantiles)
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=0)


def last_year(past):
    """The quantiles of each part's last 12 months, once for each step."""
    recent = past["sales"].to_numpy().reshape(past["part"].nunique(), -1)[:, -12:]
    return np.repeat(np.quantile(recent, LEVELS, axis=1, method="inverted_cdf").T, STEPS, axis=0)


def draw(fits, past, ahead):
    figure, axes = report.new_figure(3, 2.6)
    totals = past.groupby("part")["sales"].sum().sort_values(kind="stable")
    for axis, part in zip(axes, totals.index[[len(totals) // 2, -2]], strict=False):
        own, future = past[past["part"] == part], ahead[ahead["part"] == part]
        axis.plot(own["month"], own["sales"], "k.", future["month"], future["sales"], "k.", ms=4)
        axis.fill_between(future["month"], future["q0.1"], future["q0.9"], alpha=0.3, lw=0)
        axis.plot(future["month"], future["mean"])
        axis.set_xticks(own["month"].iloc[::12], own["month"].dt.year.iloc[::12])
        axis.yaxis.get_major_locator().set_params(integer=True)
        axis.set(title=f"Part {part}: mean and 80% range", ylabel="sales")
    for name, quantiles in {"fit_each": ahead[COLUMNS], "last 12 months": last_year(past)}.items():
        axes[2].plot(LEVELS, quantile_loss(ahead["sales"], quantiles), "o-", label=name)
    axes[2].set(title=f"{len(fits):,} parts", xlabel="level", ylabel="quantile loss")
    axes[2].legend(frameon=False)
    return figure


def main():
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    past, future = load(40 if quick else None)
    fits = bj.fit_each(MODEL, past, **NAMES)
    ahead = forecast(fits, future)
    print(
        fits, f"Quantile loss: {quantile_loss(ahead['sales'], ahead[COLUMNS]).mean():.4f}", sep="\n"
    )
    figure = draw(fits, past, ahead)
    if not quick:
        report.save(figure, "car_parts.png")


if __name__ == "__main__":
    main()
