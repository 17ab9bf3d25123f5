"""From strata and a request to a `Problem`, and from its solution or failure back to names.

Each stratum has a model, a belief about p and a measure of precision. `posing` makes the problem
from their `layout`, `losses`, `limits` and `margins`. `runs` solves it, and `whole` rounds it;
both give an `Outcome`.
"""
