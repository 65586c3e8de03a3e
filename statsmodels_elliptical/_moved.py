"""The former names of modules, which the pickles of earlier releases still use.

A pickled fit names `_storage` alone. A pickled prediction, influence, summary, table of tests or
Monte Carlo study names the module of its class, so that name must lead to the class for good.
"""

import importlib
import sys

_MOVED = {
    "_engine.replicate": "_inference.resampling.replicate",
    "_inference.replicate": "_inference.resampling.replicate",
    "_results.distribution": "_results.predictions.distribution",
    "_results.influence": "_results.diagnostics.influence",
    "_results.linear_tests": "_results.hypotheses.linear_tests",
    "_results.prediction": "_results.predictions.prediction",
    "_results.rows": "_results.predictions.rows",
    "_results.typesetting": "_results.summary.typesetting",
}


def register() -> None:
    """Make each former name stand for today's module."""
    for former, current in _MOVED.items():
        module = importlib.import_module(f"{__package__}.{current}")
        sys.modules[f"{__package__}.{former}"] = module
