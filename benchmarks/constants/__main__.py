"""Run the trials that the command line selects."""

from benchmarks import timing  # noqa: F401  # It limits the threads, so it precedes NumPy.

# isort: split
import argparse
import warnings

from .trial import SECONDS, all_trials

parser = argparse.ArgumentParser(prog="python -m benchmarks.constants")
parser.add_argument("names", nargs="*", default=[""], help="parts of the constants' full names")
kinds = parser.add_mutually_exclusive_group()
kinds.add_argument("--timed", action="store_true", help="only the trials that measure time")
kinds.add_argument("--untimed", action="store_true", help="only the trials that count work")
arguments = parser.parse_args()

warnings.simplefilter("ignore")
for trial in all_trials():
    if arguments.untimed if trial.cost is SECONDS else arguments.timed:
        continue
    chosen = [name for name in trial.constants if any(part in name for part in arguments.names)]
    if chosen:
        trial.report(chosen)
