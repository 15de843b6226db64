"""The estimators: this package defines a `Fitter` for each estimator that `study.estimators` declares."""
