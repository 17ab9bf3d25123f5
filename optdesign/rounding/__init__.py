"""From fractional counts to whole numbers."""
