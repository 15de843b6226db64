"""Synthetic data with known true effects: one tidy cohort, or a registry of several tables."""
