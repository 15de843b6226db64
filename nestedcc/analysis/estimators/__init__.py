"""A `Fitter` for each estimator that `study.estimators` declares."""
