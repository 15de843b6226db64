"""The analysis of a study: selecting each model's rows, fitting it, and making its tables."""
