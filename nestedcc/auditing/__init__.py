"""Checks of a sample against its cohort. Nothing here comes from cohort/, exposures/ or sampling/."""
