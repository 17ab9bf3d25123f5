"""Study files, and the command line."""
