"""A region as the solvers see it."""

import numpy as np

from optdesign.core.information import Information
from optdesign.errors import InfiniteInformationError
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.regions import Region, within
from optdesign.numerics.convex import ConvexSet
from optdesign.validate import Array


def space_of(model: ParametricModel, region: Region) -> ConvexSet | Array:
    """The region cut to the model's domain: a convex set, or rows of points."""
    return within(region, schema_of(model).domain)


def information_in(
    model: ParametricModel, space: ConvexSet | Array, points: Array, columns: Array | None
) -> tuple[Information, Array]:
    """The information at points of a region, and those points.

    Where it is infinite on the region's edge, the variance still has a limit from inside.
    """
    if isinstance(space, ConvexSet):
        points = schema_of(model).domain.clip(points)
        for step in (0, 1e-9, 1e-7):
            moved = points + step * (space.centre - points) if step else points
            try:
                return evaluator(model).information(moved, columns), moved
            except InfiniteInformationError:
                continue
    return evaluator(model).information(np.asarray(points), columns), points
