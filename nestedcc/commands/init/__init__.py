"""The command init, which drafts a study file by guessing the roles of a cohort's columns."""
