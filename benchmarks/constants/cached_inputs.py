"""The cost of a trial whose inputs, or whose reference values, are made once and cached."""

from collections.abc import Callable

from .trial import Cost, Work


def after(prepare: Callable[[], object], cost: Cost) -> Cost:
    """Return a cost that leaves out `prepare`, which fills the caches that the work reads."""

    def measure(work: Work) -> tuple[float, object]:
        prepare()
        return cost.measure(work)

    return Cost(cost.unit, measure)
