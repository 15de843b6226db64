"""A first study file, guessed from a cohort's columns."""
