"""From a criterion and a request to the solvers' problem, and from their failures to messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from optdesign.criteria.goals import Goals
from optdesign.criteria.layout import Layout
from optdesign.criteria.limits import LimitRows
from optdesign.display import number
from optdesign.errors import InfeasibleError, NotEstimableError, SearchError, combination, listed
from optdesign.planning.request import Request
from optdesign.solvers.objective import Objective, UnseenError
from optdesign.solvers.problem import ConflictError, Problem
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion


class _RuledOutError(InfeasibleError, NotEstimableError):
    """The limits rule out every pattern that could estimate the target."""


class Posed:
    """A `Problem`, with the names of everything in it."""

    def __init__(
        self, criterion: "Criterion", request: Request, layout: Layout | None = None
    ) -> None:
        self.criterion, self.request = criterion, request
        self.layout = layout = layout or Layout(criterion._parts(), request.patterns)
        self.limits = limits = LimitRows(layout, request)
        self._objectives: list[Objective] = []
        with self.explained():
            self._objectives = [
                p.criterion._objective(c) for p, c in zip(layout.parts, layout.columns)
            ]
            self.goals = goals = Goals(layout, request, self._objectives)
        self.problem = Problem(
            layout.costs,
            goals.objectives,
            goals.blocks,
            goals.goals,
            request.budget,
            limits.matrix,
            limits.bounds,
        )

    @contextmanager
    def explained(self, given: Array | None = None) -> Iterator[None]:
        """Turn the solvers' exceptions into errors that name their cause."""
        try:
            yield
        except UnseenError as error:
            raise self._unseen(error, given) from None
        except ConflictError as error:
            problem = "These cannot all hold"
            if margins := [self.goals.margins[i] for i in error.goals]:
                wanted = (
                    f"±{m.wanted:g} on {m.target}" + f" in {m.stratum}" * bool(m.stratum)
                    for m in margins
                )
                aim = f"the margin {listed(wanted)} within these limits"
                if not error.proved:
                    raise SearchError(
                        f"The search failed: no design was found that meets {aim}: "
                        f"{self._words(error.rows)}. One may exist, but only just. Loosen one."
                    ) from None
                problem = f"No budget can meet {aim}"
            raise InfeasibleError(f"{problem}: {self._words(error.rows)}. Loosen one.") from None

    def _words(self, rows: Array) -> str:
        """Rows of `Problem.rows`, the first of which is the budget."""
        budget = f"the budget of {number(self.request.budget or 0)}" * (0 in rows)
        return "; ".join(filter(None, [budget, self.limits.words(rows[rows > 0] - 1)]))

    def _unseen(self, error: UnseenError, given: Array | None) -> Exception:
        layout = self.layout
        block, target = 0, layout.parts[0].criterion._target
        if error.objective in self._objectives:
            j = self._objectives.index(error.objective)
            block, target = self.goals.blocks[j], self.goals.targets[j]
        stratum, domain = layout.parts[block].name, layout.schemas[block].domain
        what = "every target" if target is None else target.name
        what += f" in stratum {stratum!r}" * bool(stratum)
        what += f" at {domain.describe(error.point)}" * bool(error.point.any())
        blind = f"cannot see a change in the direction {combination(domain.names, error.direction)}"
        if error.rows is not None:
            return _RuledOutError(
                f"No design can estimate {what} within: {self._words(error.rows)}. "
                f"The patterns left {blind}. Loosen a limit."
            )
        whose = "the patterns" if layout.columns[block] is None else "the allowed patterns"
        names = layout.names(block)
        if given is not None and not given[layout.span(block)].any():
            return NotEstimableError(f"There are no counts for stratum {stratum!r}; it needs some.")
        if given is not None:
            whose = "the patterns with counts"
            names = (layout.name(block, int(t)) for t in np.flatnonzero(given[layout.span(block)]))
        return NotEstimableError(
            f"Cannot estimate {what}: {whose} ({listed(names)}) {blind}, which moves it. "
            "Bring in a pattern that responds to that change, or choose another target."
        )
