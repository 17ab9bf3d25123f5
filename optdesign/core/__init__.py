"""The mathematics of optimal design, in arrays."""
