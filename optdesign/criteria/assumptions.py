"""The paper's assumptions A1 and A2."""

from collections.abc import Iterable

import attrs
import numpy as np

from optdesign.core.information import Information
from optdesign.criteria.space import information_in, space_of
from optdesign.models.base import ParametricModel, checked, evaluator, schema_of
from optdesign.models.mixture import MixtureModel, is_mixture
from optdesign.models.regions import Region
from optdesign.numerics import search
from optdesign.numerics.convex import ConvexSet
from optdesign.numerics.domain import Point
from optdesign.results.findings import AssumptionReport
from optdesign.validate import Array


def check_a1(model: ParametricModel, p: Point | None = None) -> AssumptionReport:
    """A1: some pattern's information is positive definite at `p`."""
    return a1(model, evaluator(checked(model)).guess(p)[None], None)


def check_a2(model: ParametricModel, region: Region) -> AssumptionReport:
    """A2: some one pattern's information is positive definite throughout the region.

    Proved for a mixture and over `Scenarios`; otherwise searched.
    """
    return a2(model, space_of(checked(model), region), None)


def _least(information: Information) -> Array:
    """Each pattern's least eigenvalue at each point. Where singular, minus the rank it lacks."""
    points, k = len(information.rows), information.rows.shape[-1]
    if information.sizes.max() < k:
        return np.broadcast_to(information.sizes - float(k), (points, len(information)))
    factors = information.factors()
    alone = Information(factors, np.array([0, k]), information.noise, information.scale[:, None])
    total = alone.matrix(np.ones(1))
    lacking = (~total.in_range).sum(axis=-1)
    return np.where(
        lacking, -lacking, np.linalg.norm(total.root, 2, axis=(-2, -1)).clip(1e-150) ** -2.0
    )


def _report(
    name: str,
    model: ParametricModel,
    columns: Array | None,
    t: int,
    least: float,
    point: Array,
    where: str | None,
) -> AssumptionReport:
    pattern, least = (
        schema_of(model).names[t if columns is None else columns[t]],
        max(float(least), 0.0),
    )
    return AssumptionReport(name, least > 0, True, pattern, least, point, least, where)


def a1(
    model: ParametricModel, points: Array, columns: Array | None, among: Array | None = None
) -> AssumptionReport:
    numbers = np.arange(len(points)) if among is None else np.flatnonzero(among)
    least = _least(evaluator(model).information(points[numbers], columns))
    at = int(least.max(axis=1).argmin())
    where = f"scenario {numbers[at] + 1}" if len(points) > 1 else None
    return _report(
        "A1", model, columns, int(least[at].argmax()), least[at].max(), points[numbers[at]], where
    )


def a2(model: ParametricModel, space: ConvexSet | Array, columns: Array | None) -> AssumptionReport:
    if not isinstance(space, ConvexSet):
        least = _least(evaluator(model).information(space, columns))
        t = int(least.min(axis=0).argmax())
        at = int(least[:, t].argmin())
        return _report(
            "A2",
            model,
            columns,
            t,
            least[at, t],
            space[at],
            f"scenario {at + 1}" if len(space) > 1 else None,
        )
    if is_mixture(model):
        floors = _floors(model, space, columns)
        t = int(floors.argmax())
        value, point = _lowest(model, space, columns, t) if floors[t] > 0 else (0.0, space.centre)
        report = _report("A2", model, columns, t, max(value, floors[t]), point, None)
        return attrs.evolve(report, lower_bound=max(float(floors[t]), 0.0))

    # Take the pattern that is best at the points seen so far, find its weakest point, and repeat.
    cover = space.frame.cover
    information, points = information_in(
        model, space, space.frame.points(cover[:: -(-len(cover) // 12)]), columns
    )
    least, searched = _least(information), set()
    while (t := int(least.min(axis=0).argmax())) not in searched and least[:, t].min() > 0:
        searched.add(t)
        value, point = _lowest(model, space, columns, t)
        row = _least(information_in(model, space, point[None], columns)[0]).copy()
        row[0, t] = min(row[0, t], value)
        least, points = np.vstack([least, row]), np.vstack([points, point])
    at = int(least[:, t].argmin())
    report = _report("A2", model, columns, t, least[at, t], points[at], None)
    return attrs.evolve(report, proved=bool((least.min(axis=0) < 0).all()), lower_bound=0.0)


def _floors(model: MixtureModel, space: ConvexSet, columns: Array | None) -> Array:
    """Throughout the region, I_t(p) is at least Σ_y d d' / max P_y."""
    slopes, base, starts = evaluator(model).affine(columns)  # type: ignore[misc]
    reach = np.linalg.norm(slopes @ space.axes, 2 if space.ball else 1, axis=1)
    highest = (base + slopes @ space.origin + reach).clip(1e-100, 1)
    return _least(Information((slopes / np.sqrt(highest)[:, None])[None], starts))[0]


def _lowest(
    model: ParametricModel, space: ConvexSet, columns: Array | None, t: int
) -> tuple[float, Array]:
    column = np.array([t if columns is None else columns[t]])

    def negated(points: Array) -> Array:
        return -np.maximum(_least(information_in(model, space, points, column)[0])[:, 0], 0)

    values, points = search.maxima(negated, space)
    zero = search.is_pole(lambda at: -1 / np.minimum(negated(at), -1e-300), space, points[0])
    return 0.0 if zero else float(-values[0]), schema_of(model).domain.clip(points[0])


def weakest(reports: Iterable[tuple[str | None, AssumptionReport]]) -> dict[str, AssumptionReport]:
    """For each assumption, the report of the stratum where it fails, or comes closest to."""
    by_name: dict[str, list[tuple[str | None, AssumptionReport]]] = {}
    for stratum, report in reports:
        by_name.setdefault(report.name, []).append((stratum, report))
    result = {}
    for name, found in sorted(by_name.items()):
        stratum, report = min(found, key=lambda pair: pair[1].min_eigenvalue)
        if stratum is not None:
            report = attrs.evolve(
                report,
                where=f"stratum {stratum!r}" + (f", {report.where}" if report.where else ""),
                proved=all(r.proved for _, r in found) if report.holds else report.proved,
                lower_bound=min(r.lower_bound for _, r in found),
            )
        result[name] = report
    return result
