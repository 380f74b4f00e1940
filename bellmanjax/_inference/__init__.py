"""The step, and the verbs that run it over time."""
