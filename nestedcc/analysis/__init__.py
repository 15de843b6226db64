"""The models of a study: their rows, their fits and their tables."""
