"""Maximum likelihood: constraints, optimisers, uncertainty and the summary."""
