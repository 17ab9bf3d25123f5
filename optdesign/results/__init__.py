"""What is asked for, and the results with their reports."""
