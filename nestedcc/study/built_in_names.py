"""Name the built-in variables, whose values follow from the index date."""

INDEX_DATE, INDEX_AGE, INDEX_FOLLOW_UP = INDEX_VALUES = ("index_date", "index_age", "index_follow_up")
# The name under which the condition `sampling.eligible` is computed like a derived variable.
ELIGIBLE = "[eligible]"
