"""What is observed. This layer knows nothing of designs."""
