"""How people come in clusters."""

import attrs

from optdesign import validate


@attrs.frozen
class Clusters:
    """People are reached in clusters, such as villages, whose number and size are to be chosen.

    Attributes:
        cost: That of each cluster, beside the tests in it.
        icc: The correlation of the true states of two people in one cluster, from 0 to below 1.
            One that is estimated from imperfect tests' results is smaller.
        count: How many clusters there must be.
        max_size: The most people who can be tested in one.
    """

    cost: float
    icc: float
    count: int | None = attrs.field(default=None, kw_only=True)
    max_size: int | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        validate.positive("The cost of a cluster", self.cost, zero=True)
        validate.proportion("icc", self.icc, one=False)
        if self.count is not None:
            validate.whole("The count of clusters", self.count)
        if self.max_size is not None:
            validate.whole("A cluster's max_size", self.max_size)
