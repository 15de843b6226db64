"""Turn the rows of the cohort's table into spells at risk, and form their risk sets."""
