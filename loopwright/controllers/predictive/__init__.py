"""Generalised predictive control, and the identification that feeds it a model."""
