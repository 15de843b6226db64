"""Read files and data frames into typed columns. This package contains no epidemiology."""
