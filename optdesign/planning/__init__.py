"""From strata and a request to a `Problem`, and from its solution or failure back to names.

Each stratum has a model, a `belief` about p and a `measure` of precision. `runs` poses them
(`posing`, with `layout`, `limits` and `margins`), calls the solvers, and gives an `Outcome`.
"""
