"""Data as people hold it, turned into arrays, with its labels kept aside."""
