"""One fit for each of many series."""
