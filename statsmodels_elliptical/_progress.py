"""Long jobs: showing their progress, and refusing those too large to start."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ._errors import check_count

if TYPE_CHECKING:
    from tqdm import tqdm

#: Seconds for which a job runs before its bar appears; shorter jobs print nothing.
DELAY = 2.0
#: The most replications of any job. They give a tail probability of 0.025 to four
#: decimals, so a larger number is a mistake, and would run for days.
MAX_REPLICATIONS = 10**7
#: The most numbers that a job's replications may leave in memory: 1 GiB, which leaves
#: room for the copies that summarising them needs.
MAX_KEPT = 2**27


class Bar:
    """The count of work done, drawn on stderr once the job has run for `delay` seconds."""

    def __init__(self, total: int | None, label: str, unit: str, delay: float) -> None:
        self._total, self._label, self._unit = total, label, unit
        self._delay, self._began, self._done = delay, time.monotonic(), 0
        self._drawn: tqdm | None = None

    def advance(self, count: int = 1) -> None:
        """Record that `count` more units of work are done."""
        self._done += count
        if self._drawn is not None:
            self._drawn.update(count)
        elif time.monotonic() - self._began >= self._delay and sys.stderr is not None:
            from tqdm.auto import tqdm

            self._drawn = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                unit=self._unit,
                miniters=0,
                smoothing=0,  # a smoothed rate would time each unit from the last heartbeat
            )

    def step(self) -> None:
        """Record one step of the solver, which counts if the job has no other measure."""
        self.advance(int(self._unit == "step" and self._total is None))

    def close(self) -> None:
        """Finish the line, if one was drawn."""
        if self._drawn is not None:
            self._drawn.close()


class _Inner(Bar):
    """A job within another. It draws nothing itself, but keeps the outer bar refreshed."""

    def __init__(self, outer: Bar) -> None:
        self._outer = outer

    def advance(self, count: int = 1) -> None:
        self._outer.advance(0)

    def step(self) -> None:
        self._outer.advance(0)

    def close(self) -> None:
        pass


_RUNNING: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def progress(
    total: int | None, label: str, unit: str = "fit", show: bool | None = None
) -> Iterator[Bar]:
    """Follow a job of `total` units, whose loop calls ``advance`` on the bar that is yielded.

    With `show` None the bar appears after two seconds, with True at once, and with False
    never. Jobs started within this one show no bar of their own. Do not yield from a
    generator inside this block: put the block around the loop that consumes the generator.
    """
    outer = _RUNNING.get()
    delay = DELAY if show is None else 0.0 if show else float("inf")
    bar = Bar(total, label, unit, delay) if outer is None else _Inner(outer)
    token = _RUNNING.set(bar)
    try:
        bar.advance(0)
        yield bar
    finally:
        _RUNNING.reset(token)
        bar.close()


def heartbeat() -> None:
    """Let the running job's bar appear or refresh, from within one long unit of its work."""
    if (bar := _RUNNING.get()) is not None:
        bar.advance(0)


def count_step() -> None:
    """Count one step of the solver, if the running job is counted in those; else a `heartbeat`."""
    if (bar := _RUNNING.get()) is not None:
        bar.step()


def check_replications(keyword: str, value: int, least: int = 1, *, kept: int = 1) -> None:
    """Refuse a number of replications that is not whole, is below `least`, or is huge.

    `kept` is how many numbers each replication leaves in memory.
    """
    check_count(keyword, value, least)
    most = max(min(MAX_REPLICATIONS, MAX_KEPT // max(kept, 1)), least)
    if value > most:
        reason = (
            "That many replications would run for days"
            if most == MAX_REPLICATIONS
            else f"At {kept:,} numbers each, the replications would need "
            f"{int(value) * kept * 8 / 2**30:,.1f} GiB of memory"
        )
        raise ValueError(
            f"{keyword}={value:,} is too large. {reason}. Ask for at most {most:,} at a time."
        )
