"""Regression models: formulas, model matrices, likelihoods, and the solver that maximises them."""
