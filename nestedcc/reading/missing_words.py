"""The words that programs write for a missing number or date."""

import string

USUAL_MISSING_WORDS = ["NA", "N/A", "n/a", "NULL", "NaN", "nan", "null", "None", "#N/A", "."]
# Stata writes its special missing values as .a to .z, and SAS as .A to .Z and ._
MISSING_WORDS = [
    *USUAL_MISSING_WORDS,
    *("na", "<NA>", "NaT", "Null", "#NULL!", "\\N"),
    *(f".{letter}" for letter in ("_", *string.ascii_letters)),
]
