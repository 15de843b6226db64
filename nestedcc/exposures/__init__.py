"""Compute time-dependent variables: exposures from dated records, and values derived from them."""
