"""Tests of whole terms, of types 2 and 3, that do not depend on how factors are coded.

The coefficients are first carried to one standard coding, in which each column of a factor
is a level's difference from the first level, centred over the levels. A term's coefficients
are then its effects averaged equally over the factors that it interacts with, which is the
type 3 hypothesis. Satterthwaite's df depend a little on the rows that state a hypothesis, so
the rows are exactly those of SAS and lmerTest.

In a formula such as ``0 + arm``, one term's columns hold the overall mean too. That mean is
set apart, so that the term is tested as it would be beside an intercept.

Fixed coefficients are an offset: the tests are those of the model without their columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..._errors import warn
from ..._formula.linear.design import Design
from ..._inference.method import JointTest, TooManyRestrictionsError
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..hypotheses.interval_methods import Hypotheses
from .manova import is_classical, wilks_test
from .predictors import Predictor, linear_predictors

#: An entry below this share of the largest in its row is rounding error.
_ROUNDING = 1e-10
_NOT_FITTED = (
    "The model could not be fitted without that term. inference='satterthwaite' needs no such fit."
)
#: The coefficients that belong to each term.
Spans = dict[patsy.Term, slice]


class _Hypothesis(NamedTuple):
    """The rows that are 0 without a term, and whether all of its coefficients are estimated."""

    rows: Array
    whole: bool


def anova(results: Hypotheses, typ: int | str) -> pd.DataFrame:
    """Test each term; see `EllipticalResults.anova`."""
    if str(typ) not in ("2", "3", "II", "III"):
        raise ValueError(f"typ must be 2 or 3, not {typ!r}.")
    prepared, rows = results._prepared, {}
    predictors, size = linear_predictors(prepared, "anova"), len(prepared.names)
    hypotheses = [
        _hypotheses(prepared, predictor, str(typ) in ("2", "II")) for predictor in predictors
    ]
    for predictor, own in zip(predictors, hypotheses, strict=True):
        for term, (hypothesis, whole) in own.items():
            name = f"{predictor.name}.{term}" if predictor.name else term
            placed = predictor.placed(hypothesis, size)
            rows[name] = _test(results, name, placed) if whole else _untested(placed)
    if len(predictors) > 1 and predictors[0].kind == "response":
        for term in hypotheses[0]:
            rows[term] = _over_responses(
                results, term, predictors, [own[term] for own in hypotheses]
            )
    columns = ["statistic", "df_num", "df_denom", "pvalue"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
    return table.astype(dict.fromkeys(columns, float) | {"df_num": int})


def _hypotheses(prepared: Prepared, predictor: Predictor, type_two: bool) -> dict[str, _Hypothesis]:
    """State the hypothesis of each term of one linear formula."""
    design, free, found = predictor.design, prepared.space.free[predictor.at], {}
    standard, spans = _with_mean_apart(design, _to_standard_coding(design))
    standard = _without_fixed(design, standard, free)
    terms = sorted((t for t in design.terms if t.factors), key=lambda t: len(t.factors))
    fitted = [term for term in terms if free[design.info.term_slices[term]].any()]
    for term in terms:
        # Types 2 and 3 agree for a term that no other contains. lmerTest then uses the rows of
        # type 3 for both, unless the term is the only one.
        contained = any(_contains(design, other, term) for other in fitted)
        whole = bool(free[design.info.term_slices[term]].all())
        if whole and ((contained and type_two) or len(fitted) == 1):
            rows = _type_two(prepared, design, term, standard, spans, free)
        else:
            rows = standard[spans[term]]
        if len(rows):
            found[term.name()] = _Hypothesis(rows, whole)
    return found


def _over_responses(
    results: Hypotheses, term: str, responses: list[Predictor], hypotheses: list[_Hypothesis]
) -> JointTest:
    """Test that a term has no effect on any of several responses."""
    if is_classical(results):
        return wilks_test(results, responses, hypotheses[0].rows)
    pairs = zip(responses, hypotheses, strict=True)
    rows = np.vstack([response.placed(own.rows, len(results.params)) for response, own in pairs])
    return _test(results, term, rows) if all(own.whole for own in hypotheses) else _untested(rows)


def _untested(hypothesis: Array) -> JointTest:
    return JointTest(np.nan, len(hypothesis), np.nan, np.nan)


def _test(results: Hypotheses, name: str, hypothesis: Array) -> JointTest:
    """Test one term. One that cannot be tested is left empty, so that the others are kept."""
    if np.isnan(results.bse[hypothesis.any(axis=0)]).any():
        return _untested(hypothesis)
    costly = results._method.for_mean.costly
    try:
        test, reason = results._joint(hypothesis), _NOT_FITTED * costly
    except ValueError as error:
        if not costly and not isinstance(error, TooManyRestrictionsError):
            raise
        test, reason = _untested(hypothesis), str(error)
    if reason and np.isnan(test.pvalue):
        warn(f"The test of {name!r} is left as NaN. {reason}")
    return test


def _standard_contrasts(contrasts: Array) -> Array:
    """Recode a factor; a user's own matrix of fewer contrasts than the levels allow is kept."""
    levels, width = contrasts.shape
    if width == levels:
        return np.eye(levels)
    chosen = np.eye(levels)[:, 1:] if width == levels - 1 else contrasts
    return chosen - chosen.mean(axis=0)


def _to_standard_coding(design: Design) -> Array:
    """Return the matrix that takes the design's coefficients to those of the standard coding.

    Every column is linear in each factor's indicators, so a relation between two codings that
    holds at enough arbitrary mixtures of the levels holds everywhere. No data are needed.
    """
    info, rng = design.info, np.random.default_rng(0)
    count = 2 * len(design.names) + 10
    values = {}
    for factor in design.factors.values():
        found = info.factor_infos[factor]
        drawn = rng.normal(size=(count, found.num_columns or len(found.categories)))
        if found.type == "categorical":
            drawn += (1 - drawn.sum(axis=1, keepdims=True)) / drawn.shape[1]
        values[factor] = drawn

    def columns(recode: Callable[[Array], Array]) -> Array:
        blocks = [np.empty((count, 0))]
        for subterm in (each for coding in info.term_codings.values() for each in coding):
            block = np.ones((count, 1))
            for factor in subterm.factors:  # the first varies fastest, as in patsy
                own = values[factor]
                if factor in subterm.contrast_matrices:
                    own = own @ recode(subterm.contrast_matrices[factor].matrix)
                block = (own[:, :, None] * block[:, None]).reshape(count, -1)
            blocks.append(block)
        return np.hstack(blocks)

    given, standard = columns(lambda contrasts: contrasts), columns(_standard_contrasts)
    matrix = np.linalg.solve(standard.T @ standard, standard.T @ given)
    if not np.allclose(standard @ matrix, given):
        raise ValueError(
            f"The contrasts in {design.text!r} leave out the mean of a factor's levels, so its "
            "terms have no tests of type 2 or 3. Add an intercept, or use wald_test_terms()."
        )
    return _cleaned(matrix)


def _with_mean_apart(design: Design, standard: Array) -> tuple[Array, Spans]:
    """Restate a term that has a mean for every level as their average and their differences.

    The average then belongs to no term.
    """
    standard, spans = standard.copy(), dict(design.info.term_slices)
    for term, (subterm, *others) in ((t, c) for t, c in design.info.term_codings.items() if c):
        shapes = [contrasts.matrix.shape for contrasts in subterm.contrast_matrices.values()]
        complete = sum(levels == width for levels, width in shapes)
        if term.factors and not others and complete == len(term.factors):
            means = standard[spans[term]]
            standard[spans[term]] = np.vstack([means.mean(axis=0), means[1:] - means[0]])
            spans[term] = slice(spans[term].start + 1, spans[term].stop)
    return _cleaned(standard), spans


def _without_fixed(design: Design, standard: Array, free: Array) -> Array:
    """Drop the fixed coefficients from the recoding; a term that has one keeps its own coding."""
    standard = standard * free
    for span in design.info.term_slices.values():
        if not free[span].all():
            standard[span] = np.eye(len(free))[span]
    return standard


def _cleaned(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > _ROUNDING * largest, rows, 0.0)


def _contains(design: Design, outer: patsy.Term, inner: patsy.Term) -> bool:
    """Tell whether one term is another times further factors, none of them numeric."""
    further = set(outer.factors) - set(inner.factors)
    kinds = {design.info.factor_infos[factor].type for factor in further}
    return set(inner.factors) < set(outer.factors) and kinds == {"categorical"}


def _type_two(
    prepared: Prepared, design: Design, term: patsy.Term, standard: Array, spans: Spans, free: Array
) -> Array:
    """State a term's effect after all the terms that do not contain it."""
    place = np.zeros(len(standard), dtype=int)
    for other, span in spans.items():
        place[span] = 1 if other == term else 2 * _contains(design, other, term)
    # Any matrix with the design's cross products will do, and the basis holds one.
    root = design.basis.inverse
    if len(root) < len(standard):
        root = design.raw(prepared.table).T
    order = np.argsort(place, kind="stable")
    order = order[free[order]]
    factor = np.asarray(np.linalg.qr(np.linalg.solve(standard.T, root.T).T[:, order], mode="r"))
    rows = (factor / np.diag(factor)[:, None])[place[order] == 1]
    return rows @ standard[order]
