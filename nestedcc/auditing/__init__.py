"""The audit checks a sample against its cohort, without using any code from cohort/, exposures/ or sampling/."""
