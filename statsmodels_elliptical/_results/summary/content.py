"""What the summary of a fit says."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing, suggestion
from ..._solver.estimators import ESTIMATORS
from ..diagnostics.components import random_effects_table
from ..family_names import family_name
from ..hypotheses.interval_methods import Hypotheses
from ..record import COV_TYPES
from ..reports.meta_analysis import between_studies
from .notes import notes
from .typesetting import Content

HEADINGS = {
    "mean": "Mean",
    "latent": "Latent covariates",
    "random": "Random effects",
    "scale": "Scale",
    "correlation": "Correlation",
    "shape": "Shape",
}
#: Two statistics that differ by less than this share are equal but for the solver's tolerance.
_TIED = 1e-4


def number(value: float) -> str:
    """Format a log-likelihood or a criterion."""
    return f"{value:.3f}" if abs(value) < 1e9 else f"{value:.6g}"


def family_of(results: Hypotheses) -> str:
    """Name the family as the user gave it, such as "t(4)" or "t(estimate)"."""
    prepared = results._prepared
    return family_name(prepared.law.family, prepared.response.logged, digits=6)


def block_headings(results: Hypotheses) -> list[str]:
    """Return the heading that each parameter stands under."""
    headings, prepared = dict(HEADINGS), results._prepared
    if "scale" in prepared.inputs.designs:
        headings["scale"] += f" ({prepared.options['scale_link']} link)"
    return [headings[role] for role in results._prepared.roles]


def _facts(results: Hypotheses, yname: str | None) -> list[list[str]]:
    prepared, facts = results._prepared, results._prepared.facts
    left = {
        "Dep. Variable:": yname or ", ".join(prepared.response.outcomes),
        "Family:": family_of(results),
        "Estimator:": ESTIMATORS[results.estimator],
        "Std. errors:": COV_TYPES[results.cov_type],
        "Converged:": "yes" if results.converged else "NO",
    }
    right = {
        "No. Observations:": str(facts.nobs),
        "Log-Likelihood:": number(results.llf),
        "AIC:": number(results.aic),
        "BIC:": number(results.bic),
        "AICc:": number(results.aicc),
    }
    if results.estimator == "reml":
        right["Restricted log-lik.:"] = number(results.llf_restricted)
    if 1 < facts.units < facts.nobs:
        least, _, most = facts.sizes
        left["No. Groups:"] = str(facts.units)
        right["Group size:"] = str(least) if least == most else f"{least} to {most}"
    if results.inference != "wald":
        left["Inference:"] = results._inference_name()
    left |= prepared.remarks.summary_facts()
    if (spread := between_studies(results)) is not None:
        right |= {"τ²:": f"{spread[0]:#.4g}" if spread[0] else "0", "I²:": f"{spread[1]:.1f}%"}
    if results.use_t and results.inference == "wald":
        right["Df for t:"] = str(results.df_resid_inference)
    if facts.dropped:
        right["Rows dropped (missing):"] = str(facts.dropped)
    pairs = itertools.zip_longest(left.items(), right.items(), fillvalue=("", ""))
    return [[*first, *second] for first, second in pairs]


def _parameters(results: Hypotheses, names: list[str], alpha: float) -> dict[str, pd.DataFrame]:
    """Return a table for each part of the model, under its heading."""
    limits, tests = results.conf_int(alpha), results._own_tests()
    if results.inference == "knapp-hartung" and between_studies(results) is not None:
        # Wald's interval for τ² is poor, and the method's note says where to find a better one.
        limits = np.where(results._prepared.of_mean[:, None], limits, np.nan)
    tested, by_t = ~np.isnan(tests.pvalue), np.isfinite(tests.df)
    columns = {"coef": results.params, "std err": results.bse}
    if results.inference != "wald" and by_t.any():
        columns["df"] = np.where(tested & by_t, tests.df, np.nan)
    columns |= {"z": np.where(tested, tests.statistic, np.nan), "P>|z|": tests.pvalue}
    columns |= {f"[{alpha / 2:g}": limits[:, 0], f"{1 - alpha / 2:g}]": limits[:, 1]}
    table, headings, sections = pd.DataFrame(columns, names), block_headings(results), {}
    for role in HEADINGS:
        if not (own := np.array(results._prepared.roles) == role).any():
            continue
        # One method can use t for the mean and z for the rest.
        uses_t = by_t[own & tested].any() if tested[own].any() else results.use_t
        sections[headings[own.argmax()]] = table[own].rename(
            columns={"z": "t", "P>|z|": "P>|t|"} if uses_t else {}
        )
    return sections


def _notes_on_z(results: Hypotheses, names: list[str]) -> list[str]:
    """Explain a z that comes from the likelihood, and any that several parameters share."""
    tests, method = results._own_tests(), results._method
    by_likelihood = np.where(
        results._prepared.of_mean, method.for_mean.costly, method.for_rest.costly
    )
    at = np.flatnonzero(by_likelihood & np.isinf(tests.df) & ~np.isnan(tests.pvalue))
    if not len(at):
        return []
    note = (
        "Each z comes from refitting the model with that parameter at 0, so it is not coef / std "
        "err, which tvalues gives."
    )
    sizes = np.abs(tests.statistic[at])
    alike = np.isclose(sizes, sizes[:, None], _TIED, 0) & (sizes > 0)
    if (shared := alike[alike.sum(axis=1).argmax()]).sum() > 1:
        note += (
            f" {listing([names[k] for k in at[shared]])} have the same z, as happens when a 0 in "
            "any of them leaves the same smaller model."
        )
    return [note]


def components(results: Hypotheses) -> dict[str, pd.DataFrame]:
    """Return the random effects as standard deviations and correlations, as lme4 prints them."""
    if not results._prepared.grouping.has_effects:
        return {}
    table = random_effects_table(results._prepared, results.params)
    table.index = [f"{group}: {name}" if name else group for group, name in table.index]
    if "scale" in table:  # under heavy tails, the root of a scale is no standard deviation
        return {"Sources of variation": table.rename(columns={"sd": "root of scale"})}
    return {"Sources of variation": table.rename(columns={"sd": "std dev"})}


def _renamed(names: list[str], xname: Any) -> list[str]:
    """Return the names to print: from a list in order, or a dict or Series by the old names."""
    if isinstance(xname, pd.Series) and not pd.api.types.is_integer_dtype(xname.index):
        xname = xname.to_dict()
    if isinstance(xname, Mapping):
        for unknown in xname.keys() - set(names):
            raise ValueError(
                f"xname: there is no parameter {unknown!r}. {suggestion(unknown, names)}"
            )
        return [xname.get(name, name) for name in names]
    if xname is not None and len(xname := list(xname)) != len(names):
        raise ValueError(f"xname must name all {len(names)} parameters.")
    return xname or names


def content(
    results: Hypotheses,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    *,
    tables: dict[str, pd.DataFrame],
    row_notes: list[str],
) -> Content:
    """Gather what the summary of these results says; `tables` and `row_notes` come last."""
    names = _renamed(results._names, xname)
    sections = _parameters(results, names, alpha) | tables
    title = title or f"{type(results.model).__name__} Results"
    held = frozenset(np.array(names)[~results._prepared.space.free])
    all_notes = notes(results) + _notes_on_z(results, names) + row_notes
    return Content(title, _facts(results, yname), sections, all_notes, held)
