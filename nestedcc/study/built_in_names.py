"""Name the built-in variables, whose values follow from the index date."""

INDEX_DATE, INDEX_AGE, INDEX_FOLLOW_UP = INDEX_VALUES = ("index_date", "index_age", "index_follow_up")
# The name under which the condition `sampling.eligible` is computed like a derived variable.
ELIGIBLE = "[eligible]"


def internal_name(purpose: str) -> str:
    """Name a column that nestedcc computes for its own use. No formula can refer to a name with backticks."""
    return f"`{purpose}`"


def is_internal(name: str) -> bool:
    return name.startswith("`") and name.endswith("`")


def where_column(model: str) -> str:
    """Name the column that is true for those who meet a model's `where`, and is missing for everyone else."""
    return internal_name(f"models.{model}.where")


# The members' ages, for the default Table 1 of a study that does not use index_age itself.
AGE = internal_name("age")


# In the formula of a scan, this stands for the column that is being fitted.
EACH = "each"
