"""Opening a quantile or survival prediction that the second release pickled.

That release pickled the method of inference with all of its engine. Only the estimates and the
options are read from it, and the method is made afresh on the model of the rows.
"""

from dataclasses import replace
from typing import Any

from ..._inference.method import Fit, Method, Options
from ..._inference.wald.plain import Wald
from ..._inference.wald.without_data import resume, state_of
from ..._recipes.prepared import Prepared
from ..._recipes.traits import traits_of


def remade(old: Any, prepared: Prepared) -> Method:
    """Return a working method in place of one that has only its former attributes."""
    fit, options = old.fit, old.fit.options
    method = type(old)(
        Fit(
            prepared.space,
            prepared.problem if prepared.has_data else None,
            replace(traits_of(prepared), df=fit.traits.df),
            fit.estimator,
            fit.solution,
            fit.ml,
            fit.spread,
            Options(options.cov_type, options.df, options.reps, options.rng, plan=()),
        )
    )
    if not prepared.has_data and isinstance(method, Wald):
        resume(method, state_of(old))
    return method
