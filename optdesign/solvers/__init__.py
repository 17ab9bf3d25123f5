"""Arrays in; counts and bounds out. This layer knows nothing of models."""
