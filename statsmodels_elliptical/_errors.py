"""The package's exception and warnings, and the wording its messages share."""

import contextlib
import contextvars
import difflib
import functools
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any

#: The most memory, in bytes, that dense scale matrices or one copy of a design may need.
MAX_BYTES = 4 * 2**30
#: Checks of a user's input take two numbers for equal if they differ by less than this share. It
#: allows for a calculation that has lost six of the sixteen digits of double precision.
INPUT_ROUNDING = 1e-9


class NoSolutionError(RuntimeError):
    """A bias-corrected or bias-reduced estimate does not exist or was not found."""

    __module__ = __package__  # as tracebacks should show it


class DifferentDataError(ValueError):
    """Fits cannot be compared, since they are not fits to the same data."""


class AbsentError(ValueError, AttributeError):
    """An attribute that this kind of model lacks; `hasattr` then answers False."""


class AbsentSolutionError(NoSolutionError, AttributeError):
    """An attribute that this fit has no solution for; `hasattr` then answers False."""


class EllipticalWarning(UserWarning):
    """A result was returned, but part of it is missing or needs care."""


class PerfectFitWarning(EllipticalWarning):
    """The mean reproduces the response, so there is no scale to estimate."""


#: Warnings as values: each distinct message, with the category that it would be warned under.
GatheredWarnings = dict[str, type[Warning]]
_GATHERED: contextvars.ContextVar[GatheredWarnings | None] = contextvars.ContextVar(
    "warnings", default=None
)


@contextlib.contextmanager
def gathered() -> Iterator[GatheredWarnings]:
    """Collect the messages of `warn` within this block, in place of issuing them.

    Python's warning filters are shared by all threads, so the package never changes them.
    This block affects only the current thread.
    """
    messages: GatheredWarnings = {}
    token = _GATHERED.set(messages)
    try:
        yield messages
    finally:
        _GATHERED.reset(token)


def warn(message: str, category: type[Warning] = EllipticalWarning) -> None:
    """Issue a warning that points at the first caller outside the package, unless `gathered`."""
    if (messages := _GATHERED.get()) is not None:
        messages.setdefault(message, category)
        return
    between = (os.path.join("statsmodels", "base", "wrapper.py"), functools.__file__)
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        (file := frame.f_code.co_filename).startswith(package) or file.endswith(between)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def memory_limit() -> float:
    """Return the most memory, in bytes, that this process can have; infinite if unknown."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return physical if cap == resource.RLIM_INFINITY else min(cap, physical)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Quote and join names, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest known name, or lists them."""
    names = {str(each).lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"The choices are {listing(names.values(), 12)}." if names else ""


def check_choice(keyword: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{keyword} must be one of {listing(choices, 12)}, not {value!r}.")


def check_count(keyword: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{keyword} must be a whole number, {least} or more, not {value!r}.")


def check_probability(keyword: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{keyword} must lie between 0 and 1, not {value!r}.")
