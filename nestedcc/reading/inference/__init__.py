"""Infer types: decide from a column's values how to read its dates and numbers."""
