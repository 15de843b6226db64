"""The SQL expressions of a study file, parsed and evaluated by DuckDB."""
