"""Readers for each file format, database and kind of data frame."""
