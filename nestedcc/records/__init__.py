"""Further tables, linked to the cohort by id: joins, dated records and measurements."""
