"""Cone programmes, convex sets, global search and derivatives: no statistics."""
