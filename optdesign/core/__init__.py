"""The mathematics of optimal design, in arrays. It knows nothing of models, solvers or names.

A design is a count n_t for each pattern t. Read in this order:

    information   M(n, p) = Σ n_t I_t(p)
    candidates    the patterns on offer: their costs c_t, and I_t at any p
    objectives    M becomes a loss at one p
    uncertainty   losses at several p become one number
    constraints   money, limits and margins
    certificate   the general equivalence theorem: a lower bound for every design
    loss          candidates, objective and uncertainty together, as a function of n
    exchange      how a worst case takes in its points
    game          the worst case of a mixture over a region, exactly
    problem       strata, an aim and constraints; and a solution
    allocation    the square-root rule, and all else that needs the loss to fall as 1 / budget
"""
