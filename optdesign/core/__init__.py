"""The mathematics of optimal design, in arrays. It knows nothing of models, solvers or names.

A model has k parameters p. A unit, such as a person, is tested in one of several ways, the
patterns t. A design is a count n_t of units for each pattern, in each of some strata.
A margin, here, is a ceiling on a weighted sum of the strata's variances. Theorems with a number
are those of Athreya et al. (arXiv:2012.12135). Read in this order:

    information   M(n, p) = M₀(p) + Σ n_t I_t(p)
    candidates    the patterns on offer: their costs c_t, and I_t at any p
    objectives    M becomes a loss at one p; the cone forms can wait for a second reading
    constraints   money, limits and margins
    certificate   the general equivalence theorem: a lower bound for every design
    uncertainty   losses at several p become one number
    loss          candidates, objective and uncertainty together, as a function of n
    exchange      how a worst case takes in its points
    game          the worst case over a region, exactly, where probabilities are affine in p
    joint         the variance over strata that share parameters
    clusters      people in clusters, as more parameters and more candidates
    problem       strata, an aim and constraints; and a solution
    allocation    the square-root rule, and all else that needs the loss to fall as 1 / budget
"""
