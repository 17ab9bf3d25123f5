"""After the survey: fitting its results, and simulating it beforehand."""
