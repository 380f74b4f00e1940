"""Real data that belong to others, and so are read from where they lie."""

import os
from pathlib import Path
from typing import Any

import numpy as np


def sp500_returns() -> Any:
    """100 times the daily log returns of the S&P 500, 1990 to 2019, as a Series."""
    from skfolio.datasets import load_sp500_index

    prices = load_sp500_index().loc[:"2019-12-31"].iloc[:, 0]
    return 100 * np.log(prices).diff().dropna()


def data_file(name: str) -> Path | None:
    """A file in the folder that `BELLMANJAX_DATA` names, if there is one."""
    folder = os.environ.get("BELLMANJAX_DATA")
    return Path(folder) / name if folder and (Path(folder) / name).exists() else None
