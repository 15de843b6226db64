"""Parse and evaluate the SQL expressions of a study file with DuckDB."""
