"""The former names of modules, which the pickles of earlier releases still use.

A pickled fit names `_storage` alone. A pickled prediction, influence, summary, table of tests or
Monte Carlo study names the module of its class, so that name must always lead to the class.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "_engine.replicate": "_inference.resampling.replicate",
    "_inference.replicate": "_inference.resampling.replicate",
    "_inference.calibration": "_inference.likelihood.calibration",
    "_inference.kenward_roger": "_inference.wald.kenward_roger",
    "_inference.knapp_hartung": "_inference.wald.knapp_hartung",
    "_inference.profile": "_inference.likelihood.profile",
    "_inference.reduced": "_inference.wald.from_reduced_fit",
    "_inference.rstar": "_inference.likelihood.rstar",
    "_inference.satterthwaite": "_inference.wald.satterthwaite",
    "_inference.sensitivity": "_inference.wald.sensitivity",
    "_results.distribution": "_results.predictions.distribution",
    "_results.influence": "_results.diagnostics.influence",
    "_results.linear_tests": "_results.hypotheses.linear_tests",
    "_results.prediction": "_results.predictions.prediction",
    "_results.rows": "_results.predictions.rows",
    "_results.typesetting": "_results.summary.typesetting",
}
#: Classes that pickles name and that were renamed: the module, the former name and today's.
_RENAMED = (
    ("_inference.quantities", "Linear", "LinearQuantities"),
    ("_results.diagnostics.influence", "RowInfluence", "Influence"),
)
#: Modules that became folders of the same name, and the classes that pickles seek in them though
#: they do not export them: the folder, the file in it, and the class.
_IN_FOLDERS = (
    ("_inference.wald", "plain", "Wald"),
    ("_structures.correlation", "autoregressive", "_Powers"),
    ("_structures.correlation", "autoregressive", "_Steps"),
    ("_structures.correlation", "autoregressive", "_WithNugget"),
)
#: A pickled quantile or survival prediction also names these modules. Their objects are never
#: used after loading, so placeholders stand in for them.
_UNREAD = (
    "_formula.derivatives",
    "_formula.self_start",
    "_inference.constrained",
    "_recipes.user_functions",
    "_structures.columns",
    "_structures.curve_scales",
    "_structures.random_effects",
    "_structures.random_inputs",
    "_structures.updates",
)


class _Unread:
    """Stands for any object, and keeps nothing of it."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _UnreadModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Unread


def register() -> None:
    """Make each former name stand for today's module."""
    for former, current in _MOVED.items():
        module = importlib.import_module(f"{__package__}.{current}")
        sys.modules[f"{__package__}.{former}"] = module
    for former in _UNREAD:
        sys.modules[f"{__package__}.{former}"] = _UnreadModule(former)
    for place, former, current in _RENAMED:
        names = vars(importlib.import_module(f"{__package__}.{place}"))
        names[former] = names[current]
    for folder, file, name in _IN_FOLDERS:
        found = getattr(importlib.import_module(f"{__package__}.{folder}.{file}"), name)
        setattr(sys.modules[f"{__package__}.{folder}"], name, found)
