"""A region as the solvers see it."""

import numpy as np

from optdesign import validate
from optdesign.core.information import Information
from optdesign.errors import InfiniteInformationError, InputError
from optdesign.models.base import ParametricModel
from optdesign.models.regions import Box, Ellipsoid, Polytope, Region, Scenarios, cut
from optdesign.numerics.convex import ConvexSet
from optdesign.validate import Array


def space_of(model: ParametricModel, region: Region) -> ConvexSet | Array:
    """The region cut to the model's domain: a convex set, or rows of points."""
    domain = model._schema.domain
    if isinstance(region, Scenarios):
        return region._inside(domain)
    if isinstance(region, Ellipsoid):
        region = region._ordered(domain)
        space = ConvexSet.of(region.center, region._axes(), *domain.faces, ball=True)
    elif isinstance(region, Box | Polytope):
        inside = cut(domain, region)
        space = ConvexSet.polytope(inside.low, inside.high, inside.A, inside.b, domain.names)
    else:
        raise InputError(
            f"region must be a Box, Polytope, Ellipsoid or Scenarios, not {validate.brief(region)}."
        )
    centre = space.centre  # raises if the set is empty
    single = not space.axes.size or (len(space.b) and not space.frame.basis.size)
    return domain.clip(centre[None]) if single else space


def information_in(
    model: ParametricModel, space: ConvexSet | Array, points: Array, columns: Array | None
) -> tuple[Information, Array]:
    """The information at points of a region, and those points.

    Where it is infinite on the region's edge, the variance still has a limit from inside.
    """
    if isinstance(space, ConvexSet):
        points = model._schema.domain.clip(points)
        for step in (0, 1e-9, 1e-7):
            moved = points + step * (space.centre - points) if step else points
            try:
                return model._information(moved, columns), moved
            except InfiniteInformationError:
                continue
    return model._information(np.asarray(points), columns), points
