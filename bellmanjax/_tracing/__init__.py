"""From Python functions to compiled code: the values they keep, and what they compute."""
