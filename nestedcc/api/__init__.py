"""The public functions of the Python API: `run`, `load`, `sample`, `clogit`, `logistic` and `cox`."""
