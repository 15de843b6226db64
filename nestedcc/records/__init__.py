"""Link further tables to the cohort by id: joined tables, dated records and measurements."""
