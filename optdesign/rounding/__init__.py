"""From fractional counts to whole numbers.

`plan` runs the search: `start` finds a feasible plan, `local_search` improves it by `moves`, and
on a small budget `enumeration` tries all that the certificate cannot rule out. They share a `task`,
and the quick values of `screen`. `sampling` rounds at random instead.
"""
