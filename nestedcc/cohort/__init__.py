"""This package turns the rows of the cohort's table into spells at risk, and forms their risk sets."""
