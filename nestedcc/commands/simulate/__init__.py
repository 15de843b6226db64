"""Simulate data with known true effects: either a single cohort table, or a registry of several tables."""
