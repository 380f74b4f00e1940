"""The studies of Lange (2024), with our figures beside the published ones."""

import bellmanjax as bj

PAPER = bj.Method(order=1)
