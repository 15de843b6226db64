"""Values that change over time: exposures from dated records, and what is derived from them."""
