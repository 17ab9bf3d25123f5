"""From fractional counts to whole numbers.

There is one kind of move: change a few units, and let one pattern take up what room that leaves.
`descent` tries all the small `moves` while any helps, which settles a plan with large counts.
Where that is still far from the bound, `enumeration` goes through the rivals if they are few, and
otherwise `annealing` makes random moves. `plan` runs these on a `task`, with the quick losses of
`screen`. `start` finds a first plan, by `cutting` if need be, which can prove that there is none.
`sampling` rounds at random.
"""
