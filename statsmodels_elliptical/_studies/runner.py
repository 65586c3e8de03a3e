"""Running chunks of work through joblib, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._errors import check_choice
from .._progress import progress
from .._solver.estimators import ESTIMATORS
from .._solver.solution import Status

#: A backend that returns all its results at once is given this many tasks for each worker at a
#: time, so that the progress bar moves in between.
_TASKS_PER_WORKER = 4
#: Why a member of a batch has no estimate.
REASONS = {
    Status.CONVERGED: "",
    Status.ITERATION_LIMIT: "no convergence",
    Status.STALLED: "no convergence",
    Status.INVALID_START: "invalid start",
    Status.COLLAPSED: "perfect fit or unbounded likelihood",
    Status.SINGULAR: "not identified",
    Status.FROM_BOUNDARY: "ML on the boundary",
    Status.LEFT_SPACE: "correction leaves the parameter space",
    Status.NO_ML: "no ML fit",
}


def estimator_names(estimators: str | Sequence[str]) -> list[str]:
    """Check a choice of estimators."""
    names = [estimators] if isinstance(estimators, str) else list(dict.fromkeys(estimators))
    for name in names or [""]:
        check_choice("An estimator", name, ESTIMATORS)
    return names


def _quietly(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    """Run a task, which in a worker process must not draw a bar of its own."""
    with progress(None, "", show=False):
        return function(*task)


def _outcomes(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Any]:
    """Yield the outcomes in order, each as soon as the backend can give it."""
    import joblib

    calls = [joblib.delayed(_quietly)(function, task) for task in tasks]
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        yield from joblib.Parallel(n_jobs, return_as="generator")(calls)
        return
    step = _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs) as parallel:
        for first in range(0, len(calls), step):
            yield from parallel(calls[first : first + step])


def run(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    show: bool | None,
) -> list[Any]:
    """Apply a function to each task, and return the outcomes in order.

    `sizes` counts the fits in each task. With `show` None, the bar appears only after
    two seconds.
    """
    outcomes = []
    with progress(sum(sizes), "Fitting", show=show) as bar:
        for outcome, size in zip(_outcomes(function, tasks, n_jobs), sizes, strict=True):
            outcomes.append(outcome)
            bar.advance(size)
    return outcomes
