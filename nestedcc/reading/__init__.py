"""Files and frames to typed columns. Knows no epidemiology."""
