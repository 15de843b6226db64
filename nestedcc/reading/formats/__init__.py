"""One reader for each file format, database and data frame."""
