"""Timing a piece of work beside a peer, on one thread. Import this before NumPy.

Times are processor seconds, so other load on the machine matters little. Quick work is
repeated within a turn, both sides take their turns alternately, and the best turn counts.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.update(RAYON_NUM_THREADS="1")

import functools
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

#: Takes one turn; returns the seconds for doing the work once, and the number that both
#: sides must agree on, which is usually the log-likelihood.
Timer = Callable[[], tuple[float, float]]
#: A turn lasts at least this long, since a processor clock may tick only every few milliseconds.
_TURN = 0.12
#: Both sides take this many turns, or fewer once they have used this many seconds. A shared
#: machine can run at half speed for seconds on end, and each side needs a turn outside that.
_TURNS, _PATIENCE = 25, 6.0
STANDARD_ERRORS = "sqrt(diag(as.matrix(vcov(fit))))"


def turn(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that the work takes in one turn, and what it returns."""
    start, count = time.process_time(), 0
    while True:
        outcome, count = work(), count + 1
        if (spent := time.process_time() - start) >= _TURN:
            return spent / count, outcome


def best_turns(*timers: Timer) -> list[tuple[float, float]]:
    """Run timers alternately; return each one's best turn. The first turn is a warm-up too."""
    rounds: list[list[tuple[float, float]]] = []
    began = time.monotonic()
    while len(rounds) < _TURNS and time.monotonic() - began < _PATIENCE:
        rounds.append([timer() for timer in timers])
    if len(rounds) == 1:  # a slow peer must not leave the quick side without its warm-up
        rounds.append(
            [timer() if t < 1 else (t, x) for timer, (t, x) in zip(timers, rounds[0], strict=True)]
        )
    return [min(each) for each in zip(*rounds, strict=True)]


def seconds(work: Callable[[], Any]) -> float:
    """Return the seconds that the work takes in its best turn."""
    return best_turns(lambda: (turn(work)[0], 0.0))[0][0]


def in_python(
    fit: Callable[[], Any],
    then: Callable[[Any], Any] = lambda fit: fit.bse,
    value: Callable[[Any], float] = lambda fit: fit.llf,
) -> Timer:
    """Return a timer of a fit and of `then`, which by default takes its standard errors."""

    def work() -> Any:
        then(result := fit())
        return result

    def timer() -> tuple[float, float]:
        spent, result = turn(work)
        return spent, float(value(result))

    return timer


@functools.cache
def _r() -> subprocess.Popen[str]:
    command = ["Rscript", str(Path(__file__).with_name("peers.R")), str(_TURN)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _ask_r(*fields: str) -> list[float]:
    process = _r()
    print("\t".join(" ".join(field.split()) for field in fields), file=process.stdin, flush=True)
    assert process.stdout is not None
    if not (answer := process.stdout.readline()):
        raise SystemExit(f"R stopped at {fields}.")
    return [float(number) for number in answer.split()]


def in_r(
    fit: str,
    data: pd.DataFrame,
    then: str = STANDARD_ERRORS,
    value: str = "logLik(fit)",
    prepare: str = "NULL",
) -> Timer:
    """Return a timer of R's expressions `fit` and `then`, which see `data` and `fit`.

    `prepare` is run once and not timed. nlme is attached, and text columns are factors.
    """

    @functools.cache
    def load() -> None:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            _ask_r(str(path), prepare, fit)

    def timer() -> tuple[float, float]:
        load()
        spent, number = _ask_r("", fit, then, value)
        return spent, number

    return timer


def duration(spent: float) -> str:
    """Write seconds to about three digits."""
    return f"{spent:.3g} s" if spent >= 0.9995 else f"{1e3 * spent:.3g} ms"


def heading(title: str, *columns: str) -> None:
    """Start a table in reStructuredText; by default one for `race`."""
    header = ", ".join(columns or ("Work", "Peer", "Theirs", "Ours", "Ratio"))
    print(f"\n.. csv-table:: {title}\n   :header: {header}\n", flush=True)


def row(*cells: str) -> None:
    """Print one row of the table."""
    print("   " + ", ".join(f'"{cell}"' if "," in cell else cell for cell in cells), flush=True)


def race(work: str, peer: str, ours: Timer, theirs: Timer, tolerance: float = 1e-4) -> None:
    """Print the peer's time over ours, and stop if the two have not done the same work."""
    (our_time, our_value), (their_time, their_value) = best_turns(ours, theirs)
    ratio = their_time / our_time
    shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
    row(work, peer, duration(their_time), duration(our_time), shown)
    if not abs(our_value - their_value) <= tolerance + 1e-8 * abs(our_value):
        raise SystemExit(f"The results differ: ours is {our_value}, and theirs {their_value}.")
