"""Wilks' test of a term over several responses, which is that of a classical MANOVA."""

from collections.abc import Sequence

import numpy as np

from ..._engine.held import free_inverse
from ..._families import Normal
from ..._inference.method import JointTest
from ..._inference.wald.plain import f_test
from ..._structures.space import as_matrix
from ..._typing import Array
from ..hypotheses.interval_methods import Hypotheses
from .predictors import Predictor


def is_classical(results: Hypotheses) -> bool:
    """Tell whether this is the normal linear model, with complete rows and its own covariance."""
    prepared = results._prepared
    return (
        prepared.law.family == Normal()
        and set(prepared.roles) == {"mean", "scale"}
        and not (prepared.facts.partial or prepared.space.fixed)
        and results.cov_type in ("expected", "observed")
        and results._ml.converged
    )


def wilks_test(results: Hypotheses, responses: Sequence[Predictor], rows: Array) -> JointTest:
    """Test that (q, k) `rows` times each response's coefficients are 0, by Rao's F.

    That is exact if there are at most two responses, or at most two rows.
    """
    space, ml, count = results._prepared.space, results._ml, results._prepared.facts.nobs
    params, first = space.reported(ml.theta)[0], responses[0].at
    (scale,) = (as_matrix(params[list(at)]) for at in results._prepared.variance_matrices)
    # The covariance of each response's coefficients is its variance times (X'X)⁻¹.
    normals = rows @ space.basis[0, first]
    design = normals @ free_inverse(space, ml.solution.information)[0] @ normals.T / scale[0, 0]
    effects = np.column_stack([rows @ params[each.at] for each in responses])
    between, within = effects.T @ np.linalg.solve(design, effects), count * scale
    log_ratio = np.linalg.slogdet(within + between)[1] - np.linalg.slogdet(within)[1]
    q, m = effects.shape
    root = np.sqrt(((m * q) ** 2 - 4) / (m**2 + q**2 - 5)) if m**2 + q**2 > 5 else 1.0
    df = root * (count - len(first) - (m - q + 1) / 2) - (m * q - 2) / 2
    return f_test(float(np.expm1(log_ratio / root) * df / (m * q)), m * q, df)
