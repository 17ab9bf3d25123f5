"""Criteria join a model to a solver."""
