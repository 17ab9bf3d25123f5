"""The local optima that a relative worst case is measured against."""

import numpy as np

from optdesign.core.candidates import Candidates
from optdesign.core.loss import Local, at_each_point
from optdesign.core.uncertainty import Uncertainty
from optdesign.planning.measures import Measure
from optdesign.solvers import route
from optdesign.validate import Array


class LocalOptima:
    """The least loss at each point for a budget of 1, solved once. It is 1 where there is none."""

    def __init__(self, candidates: Candidates, measure: Measure, uncertainty: Uncertainty) -> None:
        self.candidates = candidates
        self.measure = measure
        self.uncertainty = uncertainty
        self.known: dict[bytes, float] = {}

    def __call__(self, points: Array) -> Array:
        keys = [p.tobytes() for p in points]
        new = [i for i, key in enumerate(keys) if key not in self.known]
        if new:
            self.known.update(zip([keys[i] for i in new], self._solve(points[new])))
        return np.array([self.known[key] for key in keys])

    def _solve(self, points: Array) -> Array:
        objective, gradients = self.measure.objective, self.measure.gradients
        information, points = self.uncertainty.information(self.candidates, points)
        local = Local(points, information, gradients(points))
        moving = np.flatnonzero(local.targets.any(axis=(1, 2)))
        if len(moving) < len(points):
            local = local.at(moving)
        losses = at_each_point(self.candidates, objective, gradients, local)
        optima = np.ones(len(points))
        optima[moving] = [optimum.loss for optimum in route.optima(losses)]
        return optima
