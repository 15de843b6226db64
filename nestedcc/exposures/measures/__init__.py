"""A subclass of `History` for each measure that `study.measures` declares."""
