"""Designs, with their reports and exports."""
