"""Tables as people really save them: one reader for strata, plans and results."""
