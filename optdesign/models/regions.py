"""Sets of points that the parameters are believed to lie in."""

from typing import Any, TypeAlias

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import InputError
from optdesign.numerics.convex import ConvexSet
from optdesign.numerics.domain import Domain, Point
from optdesign.tolerances import SMALL
from optdesign.validate import Array

_BY_VALUE: Any = attrs.cmp_using(eq=np.array_equal)
_ASYMMETRY = 1e-8  # the skew, or negative eigenvalue, that is let pass in a correlation matrix
_ZERO_EIGENVALUE = 1e-14  # of a correlation matrix: the ellipsoid is flat in that direction


def _coordinates(what: str, value: Any, infinite: bool = False) -> Any:
    """Keep names until a model gives them an order."""
    if validate.is_labelled(value):
        given = validate.mapping(what, value)
        return {
            k: validate.real(f"{k!r} in {what}", v, infinite=infinite) for k, v in given.items()
        }
    result = np.atleast_1d(validate.array(what, value, infinite=infinite))
    if result.ndim > 1 or not result.size:
        raise InputError(f"Expected one number a parameter in {what}, not {validate.brief(value)}.")
    return result


def _columns(table: Any) -> tuple[str, ...] | None:
    """The names of a data frame's columns, if it has any."""
    return tuple(table.columns) if validate.is_frame(table) and validate.named(table) else None


@attrs.frozen(init=False)
class Box:
    """The points with `low <= p <= high`; each end is a sequence or a mapping by parameter."""

    low: Any = attrs.field(eq=_BY_VALUE, hash=False)
    high: Any = attrs.field(eq=_BY_VALUE, hash=False)

    def __init__(self, low: Point, high: Point) -> None:
        lows = _coordinates("the box's low end", low, infinite=True)
        highs = _coordinates("the box's high end", high, infinite=True)
        if len(lows) != len(highs):
            raise InputError(f"The box has {len(lows)} low ends but {len(highs)} high ends.")
        ends = [x if isinstance(x, dict) else dict(enumerate(x)) for x in (lows, highs)]
        for name, value in ends[0].items():
            if value > ends[1].get(name, value):
                raise InputError(
                    f"The box is empty: for parameter {name!r}, the low end {value:g} is above "
                    f"the high end {ends[1][name]:g}."
                )
        self.__attrs_init__(lows, highs)


@attrs.frozen(init=False)
class Polytope:
    """The points with `A @ p <= b`. A data frame's columns are matched to parameters by name."""

    A: Array = attrs.field(eq=_BY_VALUE, hash=False)
    b: Array = attrs.field(eq=_BY_VALUE, hash=False)
    _names: tuple[str, ...] | None = attrs.field(repr=False)

    def __init__(self, A: Any, b: Any) -> None:
        if validate.is_labelled(A):
            A = [A]
        if isinstance(A, list | tuple) and A and all(map(validate.is_labelled, A)):
            rows = [_coordinates("a row of A", row) for row in A]
            names: Any = tuple(dict.fromkeys(name for row in rows for name in row))
            A = [[row.get(name, 0) for name in names] for row in rows]
        else:
            names, b = _columns(A), validate.beside("b", b, A)
        A, b = np.atleast_2d(validate.array("A", A)), np.atleast_1d(validate.array("b", b))
        if A.ndim != 2 or b.shape != A.shape[:1]:
            raise InputError(f"A needs a row for each entry of b; shapes: {A.shape}, {b.shape}.")
        self.__attrs_init__(A, b, names)


@attrs.frozen(init=False)
class Ellipsoid:
    """The region that holds a share `level` of a normal distribution.

    A covariance without labels is in the order of `center`.
    """

    center: Any = attrs.field(eq=_BY_VALUE, hash=False)
    covariance: Array = attrs.field(eq=_BY_VALUE, hash=False)
    level: float
    _names: tuple[str, ...] | None = attrs.field(repr=False)

    def __init__(self, center: Point, covariance: Any, *, level: float = 0.95) -> None:
        centre = _coordinates("the ellipsoid's center", center)
        names = _columns(covariance)
        if names is not None and validate.named(covariance.index):
            covariance = covariance.iloc[validate.order("the covariance", covariance.index, names)]
        matrix = np.atleast_2d(validate.array("The ellipsoid's covariance", covariance))
        k = len(centre)
        if matrix.shape != (k, k):
            raise InputError(f"The covariance must have shape {(k, k)}, not {matrix.shape}.")
        if isinstance(centre, dict):
            places = validate.order("the covariance", names or centre, list(centre))
            matrix, names = validate.array("covariance", matrix[np.ix_(places, places)]), (*centre,)
        level = validate.proportion("level", level, zero=False, one=False)
        self.__attrs_init__(centre, matrix, level, names)
        _root(matrix)


def _root(covariance: Array) -> Array:
    """L with L L' = covariance, and as many columns as its rank."""
    scale = np.sqrt(np.abs(covariance.diagonal())).clip(SMALL)
    correlation = covariance / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY or values[0] < -_ASYMMETRY:
        raise InputError("The covariance must be symmetric and positive semidefinite.")
    positive = values > _ZERO_EIGENVALUE
    return scale[:, None] * vectors[:, positive] * np.sqrt(values[positive])


@attrs.frozen(init=False)
class Scenarios:
    """A finite set of points (not their hull), with weights on any scale.

    Attributes:
        points: One row a scenario, or one mapping by parameter name.
        weights: Scaled to sum to 1; equal by default. `Minimax` ignores them.
    """

    points: Any = attrs.field(eq=_BY_VALUE, hash=False)
    weights: Array = attrs.field(eq=_BY_VALUE, hash=False)

    def __init__(self, points: Any, weights: Any = None) -> None:
        weights = validate.beside("weights", weights, points)
        if (names := _columns(points)) is not None:
            validate.distinct("the scenarios' columns", names)
            points = points.to_dict("records")
        if isinstance(points, list | tuple) and any(map(validate.is_labelled, points)):
            points = tuple(_coordinates("a scenario", point) for point in points)
        else:
            points = validate.array("The scenarios", points)
            if points.ndim not in (1, 2) or not points.size:
                raise InputError("The scenarios must be a list of at least one point.")
        mass = np.ones(len(points)) if weights is None else validate.array("weights", weights)
        if mass.shape != (len(points),):
            raise InputError(f"There are {len(points)} scenarios but {mass.size} weights.")
        if mass.min() < 0 or mass.max() == 0:
            raise InputError(f"weights must be >= 0 and not all 0, not {validate.brief(mass)}.")
        self.__attrs_init__(points, validate.array("weights", mass / mass.sum()))


Region: TypeAlias = Box | Polytope | Ellipsoid | Scenarios


def ordered_polytope(polytope: Polytope, domain: Domain) -> Polytope:
    """With a column for each parameter, in the model's order.

    One that has a default, and is left out, is held there by two more rows.
    """
    names = polytope._names  # noqa: SLF001
    if names is None and (not domain.defaults or polytope.A.shape[1] != len(domain.required)):
        return polytope
    names = names or domain.required
    validate.distinct("the polytope's columns", names)
    rows = [domain.vector("the polytope", dict(zip(names, row)), 0) for row in polytope.A]
    held = [name for name in domain.defaults if name not in names]
    axes = np.eye(len(domain.names))[[domain.names.index(name) for name in held]]
    values = np.array([domain.defaults[name] for name in held])
    return Polytope(
        np.vstack([*rows, *axes, *-axes]), np.concatenate([polytope.b, values, -values])
    )


def ordered_ellipsoid(ellipsoid: Ellipsoid, domain: Domain) -> Ellipsoid:
    """With everything in the model's order. It is flat in a parameter that is left out."""
    centre = domain.vector("the ellipsoid's center", ellipsoid.center)
    size = len(ellipsoid.covariance)
    names = ellipsoid._names or (domain.names if size == len(centre) else domain.required)  # noqa: SLF001
    held = [name for name in domain.defaults if name not in names]
    places = validate.order("the covariance", [*names, *held], domain.names)
    covariance = np.pad(ellipsoid.covariance, (0, len(held)))[np.ix_(places, places)]
    return Ellipsoid(centre, covariance, level=ellipsoid.level)


def points_of(scenarios: Scenarios, domain: Domain) -> Array:
    """The points as rows, each checked against the domain."""
    G, h = domain.faces
    points = scenarios.points
    are_rows = isinstance(points, np.ndarray) and points.shape[1:] == G.shape[1:]
    if are_rows and (points @ G.T <= h).all():
        return points
    return np.array([domain.point(p, f"scenario {i + 1}") for i, p in enumerate(points)])


def within(region: Region, domain: Domain) -> ConvexSet | Array:
    """The region cut to the domain: a convex set, or rows of points."""
    if isinstance(region, Scenarios):
        return points_of(region, domain)
    if isinstance(region, Ellipsoid):
        from scipy.special import gammaincinv

        region = ordered_ellipsoid(region, domain)
        root = _root(region.covariance)
        chi_squared = 2 * gammaincinv(max(root.shape[1], 1) / 2, region.level)
        convex = ConvexSet.of(region.center, root * np.sqrt(chi_squared), *domain.faces, ball=True)
    elif isinstance(region, Box | Polytope):
        inside = cut(domain, region)
        convex = ConvexSet.polytope(inside.low, inside.high, inside.A, inside.b, domain.names)
    else:
        raise InputError(
            f"region must be a Box, Polytope, Ellipsoid or Scenarios, not {validate.brief(region)}."
        )
    centre = convex.centre  # raises if the set is empty
    return domain.clip(centre[None]) if convex.is_point else convex


def cut(domain: Domain, region: Box | Polytope) -> Domain:
    """The part of the domain inside the region; it may be empty."""
    if isinstance(region, Box):
        low = domain.vector("the box's low end", region.low, infinite=True)
        high = domain.vector("the box's high end", region.high, infinite=True)
        low, high = np.maximum(low, domain.low), np.minimum(high, domain.high)
        return attrs.evolve(domain, low=low, high=high)
    region = ordered_polytope(region, domain)
    if region.A.shape[1] != len(domain.names):
        raise InputError(
            f"The polytope has {region.A.shape[1]} columns, "
            f"but the model has {len(domain.names)} parameters."
        )
    low, high = domain.low.copy(), domain.high.copy()
    terms = np.count_nonzero(region.A, axis=1)
    if (region.b[terms == 0] < 0).any():
        raise InputError("The polytope is empty: a row of A is zero, and its b is negative.")
    for row, limit in zip(region.A[terms == 1], region.b[terms == 1]):
        j = np.flatnonzero(row)[0]
        if row[j] > 0:
            high[j] = min(high[j], limit / row[j])
        else:
            low[j] = max(low[j], limit / row[j])
    A, b = np.vstack([domain.A, region.A[terms > 1]]), np.append(domain.b, region.b[terms > 1])
    return attrs.evolve(domain, low=low, high=high, A=A, b=b)
