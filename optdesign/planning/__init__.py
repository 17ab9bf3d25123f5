"""From a survey and a request to a problem, and from its solution or failure back to words."""
