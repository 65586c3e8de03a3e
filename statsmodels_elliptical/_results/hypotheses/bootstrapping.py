"""Bootstrap intervals and resampling."""

import numpy as np

from ..._errors import warn
from ..._inference.covariance import default_uncertainty, from_line, to_line
from ..._inference.resampling import replicate
from ..._inference.resampling.replicate import Estimates
from ..._progress import progress
from ..._recipes.prepared import Prepared
from ..._typing import Array, Seed
from ..record import Estimate


def require_fit(estimate: Estimate, purpose: str) -> None:
    """Refuse to build on a fit that did not converge, or that fits the data exactly."""
    if estimate.perfect or not estimate.converged:
        raise ValueError(f"{purpose} needs a converged fit with a scale. {estimate.message}")


def note_failures(failed: Array, what: str) -> None:
    """Warn of refits that failed, and refuse to go on if most did."""
    if failed.mean() > 0.5:
        raise ValueError(
            f"{failed.sum()} of {len(failed)} {what} could not be fitted, too many to go "
            "on. The model may be too large for the data, or the estimator may lack a solution."
        )
    if failed.any():
        warn(f"{failed.sum()} of {len(failed)} {what} could not be fitted and are left out.")


def bootstrap(prepared: Prepared, estimate: Estimate, alpha: float, reps: int, rng: Seed) -> Array:
    """Return (p, 2) parametric bootstrap limits, studentised where that is possible."""
    require_fit(estimate, "The bootstrap")
    problem, name, kinds = prepared.problem, estimate.estimator, prepared.kinds
    refits = replicate.simulated_refits(problem, estimate.theta, name, reps, rng)
    found = []
    with progress(reps, "Bootstrap") as bar:
        for batch, solution in refits:
            found.append(Estimates.of(batch, solution))
            bar.advance(len(solution.theta))
    draws = Estimates.join(found)
    note_failures(draws.status != 0, "bootstrap samples")
    params, errors = draws.params[draws.status == 0], draws.errors[draws.status == 0]
    own = default_uncertainty(problem, estimate.solution).errors[0]
    centre, slope = to_line(prepared.space.reported(estimate.theta)[0], kinds)
    mapped, slopes = to_line(params, kinds)
    levels = [alpha / 2, 1 - alpha / 2]
    with np.errstate(all="ignore"):
        pivots = (mapped - centre) / (errors * slopes)
        quantiles = np.quantile(pivots, levels[::-1], axis=0, method="weibull")
        studentised = from_line(centre - quantiles * own * slope, kinds)
    percentiles = np.quantile(params, levels, axis=0, method="inverted_cdf")
    regular = np.isfinite(pivots).all(axis=0) & np.isfinite(own)
    if draws.at_boundary.any():  # the scale's pivots then have no stable law
        regular &= prepared.of_mean
    return np.where(prepared.space.free, np.where(regular, studentised, percentiles), np.nan).T


def resample(prepared: Prepared, estimate: Estimate, reps: int, rng: Seed) -> Array:
    """Return (reps, p) estimates from resamples of whole units."""
    require_fit(estimate, "The bootstrap")
    units, name, found = prepared.problem.n_units, estimate.estimator, []
    if units < 2:
        raise ValueError("Resampling needs several independent units, and there is one.")
    with progress(reps, "Resampling") as bar:
        for count, generator in replicate.seeded_chunks(prepared.problem, reps, rng):
            counts = generator.multinomial(units, np.full(units, 1 / units), count)
            batch = prepared.problem.with_counts(counts)
            solution = replicate.refit(batch, estimate.theta, count, [name])[name]
            found.append(Estimates.of(batch, solution))
            bar.advance(count)
    draws = Estimates.join(found)
    note_failures(draws.status != 0, "resamples")
    return draws.params
