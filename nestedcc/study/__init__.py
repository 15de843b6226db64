"""Define and validate the keys of a study file, and declare the designs, estimators and exposure measures."""
