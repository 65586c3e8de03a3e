"""The structural errors-in-variables model of Melo, Ferrari and Patriota's section 4.3.

A unit is one row: its responses followed by its error-prone predictors. With latent
predictors x and equation errors, its location is (Xγ + Bμ, μ) and its scale is
ΛΦΛ' + Ψ + τ, where Λ stacks B on the identity and τ is known. In Deming's model a
predictor's error is not in τ but in Ψ, as a known multiple of the response's. The location μ
of the latent predictors is a constant, or is linear in the exact terms X.

A term may be a + cx. The latent variable is still x, in its own units, so the term's
coefficient enters B multiplied by c, and the likelihood does not depend on a or c. Each
term is measured from its mean, so that data far from 0 do not make it collinear with the intercept.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Block, Problem
from ..._errors import INPUT_ROUNDING, check_choice, listing, suggestion
from ..._formula import syntax
from ..._formula.data.surv import calls_surv
from ..._formula.data.table import Table
from ..._formula.linear.design import Design, evaluate_response, response_factors
from ..._formula.scope import Scope
from ..._structures import scales
from ..._structures.latent import Loaded
from ..._structures.row_functions import Known, Linear, Parameter, Product, RowFunction, Sum
from ..._structures.space import as_matrix
from ..._typing import Array, Index
from ..known.known_as import KnownAs
from ..layout import Layout
from ..recipe import Recipe, matrix_diagonal, response_blocks
from ..row_scale import known_variances
from . import error_prone, latent_mean


class Measurement(Recipe):
    """The recipe behind `ErrorsInVariablesModel`."""

    kind = "errors-in-variables"
    mean_design: Design

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        super().__init__(options, scope)
        left, right = syntax.sides(options["formula"])
        if calls_surv(left):
            raise ValueError(
                "Surv(...) cannot be used with errors in variables. The response and its "
                "error-prone predictors form one unit, and this package does not compute the "
                "probability that part of a unit lies beyond a limit. If the predictors' errors "
                "are small, use EllipticalModel."
            )
        if syntax.split_random(right)[1]:
            raise ValueError("An errors-in-variables model takes no random effects.")
        self.mean_design = self.designs["mean"] = Design(right, scope, "the formula")
        self._factors = response_factors(left, scope)
        self._outcomes = [syntax.unquote(factor.label) for factor in self._factors]
        self._spreads = {**options["error_var"], **options["error_sd"]}
        #: For some predictors, the response's error variance over theirs.
        self._ratios: dict[str, float] = options.get("error_ratio", {})
        for name in [*self._spreads, *self._ratios]:
            if name not in self._outcomes + self.mean_design.columns:
                self._refuse_unknown_variable(name)
        self._check_ratios()
        self._latent_mean = options.get("latent_mean", "constant")
        check_choice("latent_mean", self._latent_mean, ("constant", "covariates"))
        known_as = KnownAs(options)  # which checks the keyword even if nothing is known
        self.known_as = known_as if self._spreads else None
        if self._spreads and known_as.separate:
            raise ValueError(
                "known_as='normal' is not available with errors in variables, where a row's true "
                "values and its errors have one joint law. Use known_as='variance'."
            )
        #: The factor through which each error-prone predictor enters.
        self._terms = error_prone.factors(self.mean_design, [*self._spreads, *self._ratios])
        if not self._terms:
            raise ValueError(
                "No predictor is said to have an error. Name one in error_var or error_sd, or "
                "give error_ratio. For error in the response alone, use EllipticalModel with "
                "known_var=."
            )
        self.responses = self._outcomes + list(self._terms)
        for first, second, _ in options["error_cov"]:
            if first == second or not {first, second} <= self._spreads.keys():
                raise ValueError(
                    f"error_cov names ({first!r}, {second!r}), but it takes two different "
                    f"variables that have error variances: {listing(self._spreads)}."
                )
        own = [name for factor in self._factors for name in factor.columns]
        errors = [*self._spreads.values(), *(entry[2] for entry in options["error_cov"])]
        self.required = list(self.mean_design.columns)
        rest = [name for name in dict.fromkeys(own + errors) if name not in self.required]
        (self.optional if len(self._outcomes) > 1 else self.required).extend(rest)

    def _refuse_unknown_variable(self, name: str) -> None:
        if name in self.mean_design.factors:
            raise ValueError(
                f"{name!r} is a transformation. If it only shifts or rescales a column, give "
                "the error of that column, under the column's name. If the error is additive "
                "on the transformed scale, make the transformation a column of the data."
            )
        for factor in self._factors:
            if name in factor.columns:
                raise ValueError(
                    f"The response is {factor.label!r}, not {name!r}: give the error of "
                    f"{factor.label!r} itself, under that name."
                )
        raise ValueError(
            f"An error is given for {name!r}, which is not in the formula. "
            f"{suggestion(name, self._outcomes + self.mean_design.columns)}"
        )

    def _check_ratios(self) -> None:
        if not self._ratios:
            return
        if len(self._outcomes) > 1:
            raise ValueError(
                "error_ratio compares the error of one response with a predictor's, and this "
                "formula has several responses. Give the errors in error_var or error_sd."
            )
        if self._outcomes[0] in self._ratios:
            raise ValueError(
                f"error_ratio names the response {self._outcomes[0]!r}. It takes the names of "
                "predictors, each with the response's error variance over that predictor's."
            )
        for name in self._spreads.keys() & {*self._outcomes, *self._ratios}:
            raise ValueError(
                f"The error of {name!r} is given twice. Use error_ratio when only the ratio of "
                "the error variances is known, and error_var or error_sd when their sizes are."
            )

    @property
    def outcomes(self) -> list[str]:
        return self._outcomes

    def usable(self, table: Table) -> Array:
        observed = ~np.isnan(self.observed(table))
        needed = observed[:, None] & observed[None]
        return super().usable(table) & ~(np.isnan(self._errors(table)) & needed).any(axis=(0, 1))

    def learn(self, table: Table) -> None:
        self.observed(table)
        for name in self._terms:
            if table.columns[name].dtype.kind not in "fiu":
                raise ValueError(f"{name!r} is measured with error, so it must be numeric.")
        design = self.mean_design
        design.learn(table, without=tuple(factor.label for factor in self._terms.values()))
        lines = {
            n: error_prone.line(design, f, table) for n, f in self._terms.items() if not f.bare
        }
        self.learnt = {"lines": lines} if lines else {}
        if design.basis.spans_constant:
            self.learnt["origins"] = design.raw(table)[self._latent].mean(axis=1).tolist()
        if self._latent_mean == "constant" and (confounded := self._confounded(table)):
            self.learnt["confounded"] = confounded

    @property
    def _latent(self) -> list[int]:
        """The columns of the design that have errors."""
        return [self.mean_design.names.index(factor.label) for factor in self._terms.values()]

    @property
    def _exact(self) -> list[int]:
        """The other columns of the design."""
        return sorted(set(range(len(self.mean_design.names))) - set(self._latent))

    @property
    def exact_terms(self) -> list[str]:
        """The terms of the formula that have no errors, apart from the intercept."""
        spans = self.mean_design.info.term_name_slices.items()
        return [name for name, span in spans if name != "Intercept" and span.start in self._exact]

    def _exact_design(self, table: Table) -> Array:
        """Return the (k, N) exact columns, in their orthonormal basis."""
        return self.mean_design.basis.apply(self.mean_design.raw(table)[self._exact])

    def _confounded(self, table: Table) -> list[str]:
        """Return the predictors whose errors are not all 0, and which the exact terms predict."""
        known = self.known_errors(table)
        measured = {n: table.numbers(n) for n in self._terms if n not in known or known[n].any()}
        return latent_mean.predictable(measured, self.mean_design.basis, self._exact_design(table))

    def cautions(self) -> list[str]:
        confounded = self.learnt.get("confounded")
        return [latent_mean.confounding_note(confounded)] if confounded else []

    @property
    def _origins(self) -> Array:
        """The (latent,) values of the terms at which the working intercept stands."""
        return np.array(self.learnt.get("origins", np.zeros(len(self._terms))))

    def _centre(self, layout: Layout) -> None:
        """Add the basis that reports at 0 an intercept which is estimated at the terms' means."""
        basis, latent = self.mean_design.basis, len(self._latent)
        # `constant` has rounding error, which a far origin would multiply. So the intercept's own
        # column of the basis is used if there is one.
        has_intercept = self.mean_design.names[0] == "Intercept"
        shift = np.outer(basis.inverse[:, 0] if has_intercept else basis.constant, self._origins)
        slopes = [np.zeros((latent, len(self._exact))), np.eye(latent)]
        matrix = np.block([[basis.matrix, -basis.matrix @ shift], slopes])
        inverse = np.block([[basis.inverse, shift], slopes])
        for at in np.hstack([self._others, self._slopes]):
            layout.add_basis(tuple(at.tolist()), matrix, inverse)

    @property
    def _lines(self) -> Array:
        """The (2, latent) a and c of each term a + cx."""
        return np.array([self.learnt.get("lines", {}).get(n, (0.0, 1.0)) for n in self._terms]).T

    def _add_parameters(self, layout: Layout) -> None:
        names, count = self.mean_design.names, len(self._outcomes)
        prefixes = [f"{name}." for name in self._outcomes] if count > 1 else [""]
        at = np.array(
            [layout.add_design(self.mean_design, p, "mean", self._exact) for p in prefixes]
        )
        self._slopes, self._others = at[:, self._latent], at[:, self._exact]
        self._centre(layout)
        self._locations = latent_mean.LatentMean(
            self.mean_design.basis,
            [names[k] for k in self._exact],
            follows_covariates=self._latent_mean == "covariates",
        )
        self._locations.add_parameters(layout, list(self._terms), self.mean_design)
        layout.linear = np.append(self._others, self._locations.positions).tolist()
        predictors = range(count, len(self.responses))
        self._phi = layout.add_matrix("", list(self._terms), "latent", predictors)
        self._psi: Index
        if count > 1:
            self._psi = layout.add_matrix("", self._outcomes, "scale", range(count))
        else:
            self._psi = (layout.add_variance("sigma2", "scale"),)
        layout.add_shape(self.family)
        if self.known_as is not None:
            self.known_as.bound_shape(layout)

    def problem(self, table: Table) -> Problem:
        """Assemble the problem, with starts for the slopes from least squares.

        In Deming's model they are scaled up until the fitted values vary as much as the response.
        From a slope that is too flat, the first step can remove all the variance of the true
        predictors. The slopes are not identified there, and may come back with the wrong sign.
        """
        problem, design = super().problem(table), self.mean_design.raw(table)
        exact = self._exact_design(table).T
        for slopes, y in zip(self._slopes, self.observed(table), strict=False):
            columns = np.column_stack([design[self._latent].T, y])
            seen = np.isfinite(columns).all(axis=1)
            rest = (
                columns[seen] - exact[seen] @ np.linalg.lstsq(exact[seen], columns[seen], None)[0]
            )
            found = np.linalg.lstsq(rest[:, :-1], rest[:, -1], None)[0]
            if self._ratios and (explained := np.linalg.norm(rest[:, :-1] @ found)):
                found *= np.linalg.norm(rest[:, -1]) / explained
            problem.guesses.given[0, slopes] = found
        return problem

    def observed(self, table: Table) -> Array:
        responses = [evaluate_response(factor, table) for factor in self._factors]
        return np.array(responses + [table.numbers(name) for name in self._terms])

    def _errors(self, table: Table) -> Array:
        """Return τ, of shape (q, q, N)."""
        place = {name: k for k, name in enumerate(self.responses)}
        tau = np.zeros((len(place), len(place), len(table)))
        for name, column in self._spreads.items():
            is_sd = name in self.options["error_sd"]
            label = f"The error {'standard deviation' if is_sd else 'variance'} of {name}"
            tau[place[name], place[name]] = known_variances(table, column, label) ** (1 + is_sd)
        for first, second, column in self.options["error_cov"]:
            i, j = place[first], place[second]
            label = f"The error covariance of {first} and {second}"
            tau[i, j] = tau[j, i] = values = table.numbers(column, label)
            remedy = "That is more than the two error variances allow; is it a correlation?"
            too_large = values**2 > tau[i, i] * tau[j, j] * (1 + INPUT_ROUNDING)
            table.refuse(too_large, label, values, remedy)
        if len(self.options["error_cov"]) > 1:
            matrices = np.nan_to_num(tau.T)
            roots = np.sqrt(matrices.diagonal(axis1=1, axis2=2)) + 1e-150  # avoids 0/0
            least = np.linalg.eigvalsh(matrices / roots[:, None] / roots[:, :, None])[:, 0]
            label = "The least eigenvalue of the error correlations"
            complete = ~np.isnan(tau).any(axis=(0, 1))
            indefinite = complete & (least < -INPUT_ROUNDING)
            table.refuse(indefinite, label, least, "Correct error_cov there.")
        return tau

    @property
    def _shares(self) -> Array:
        """The estimated error scale of each error-prone predictor, as a multiple of sigma2."""
        return np.array([1 / self._ratios.get(name, np.inf) for name in self._terms])

    def known_errors(self, table: Table) -> dict[str, Array]:
        tau = self._errors(table)
        return {name: tau[k, k] for k, name in enumerate(self.responses) if name in self._spreads}

    def _exact_parts(self, table: Table) -> list[RowFunction]:
        design = self._exact_design(table)
        return [Linear(tuple(at.tolist()), design[None, :, None]) for at in self._others]

    def _blocks(self, table: Table, values: Array) -> Iterator[Block]:
        count, latent = self._slopes.shape
        centres = self._locations.functions(self._exact_design(table))
        ones = np.ones((1, 1, len(table)))
        shifts, factors = self._lines[0] - self._origins, self._lines[1]
        terms: list[RowFunction] = [
            Sum((Known(a * ones), centre if c == 1 else Product(Known(c * ones), centre)))
            for centre, a, c in zip(centres, shifts, factors, strict=True)
        ]
        means: list[RowFunction] = [
            Sum((exact, *map(Product, map(Parameter, slopes.tolist()), terms)))
            for exact, slopes in zip(self._exact_parts(table), self._slopes, strict=True)
        ]
        fixed = np.eye(count + latent)[:, count:]
        places = np.eye((count + latent) * latent)[: count * latent].reshape(-1, *fixed.shape)
        places = places * self._lines[1]
        psi = np.pad(scales.symmetric_basis(count), [(0, 0), (0, latent), (0, latent)])
        psi[0, count:, count:] = np.diag(self._shares)
        slopes, tau = tuple(self._slopes.ravel().tolist()), self._errors(table)

        def scale(kept: Array, rows: Array) -> scales.Matrix:
            parts: list[scales.Matrix] = [
                Loaded(slopes, self._phi, fixed[None, kept], places[None, :, kept]),
                scales.LinearMatrix(self._psi, psi[:, kept][:, :, kept][None, ..., None]),
            ]
            if self.known_as is not None:
                known = tau[np.ix_(kept, kept, rows[0])]
                if (known == known[..., :1]).all():
                    known = known[..., :1]  # one Σ then serves every unit
                parts.append(self.known_as.matrix(known[None], len(kept), self.layout))
            return scales.MatrixSum(tuple(parts))

        return response_blocks(values, [*means, *centres], scale)

    @property
    def latent_mean_terms(self) -> set[str] | None:
        return set(self.exact_terms) if self.options.get("latent_mean") == "covariates" else None

    def mean_columns(self) -> list[str]:
        return self.mean_design.columns

    def scale_columns(self, available: Sequence[Any]) -> list[str]:
        return []

    def means(self, table: Table) -> list[RowFunction]:
        predictors = (self.mean_design.raw(table)[self._latent].T - self._origins).T[None, :, None]
        return [
            Sum((exact, Linear(tuple(slopes.tolist()), predictors)))
            for exact, slopes in zip(self._exact_parts(table), self._slopes, strict=True)
        ]

    def row_scales(self, table: Table, theta: Array) -> Array:
        psi = scales.unstructured(self._psi, len(self._outcomes))
        return matrix_diagonal(psi, theta, len(table))

    def residual_scales(self, table: Table, theta: Array) -> Array:
        slopes = theta[0, self._slopes] * self._lines[1]
        contrasts = np.hstack([np.eye(len(self._outcomes)), -slopes])
        errors = np.einsum(
            "ki,ijn,kj->kn", contrasts, np.nan_to_num(self._errors(table)), contrasts
        )
        if self.known_as is not None:
            sizes = np.count_nonzero(~np.isnan(self.observed(table)), axis=0)
            errors = self.known_as.rows(errors[None], sizes, self.layout).jet(theta, 0).value[0]
        return self.row_scales(table, theta) * (1 + slopes**2 @ self._shares)[:, None] + errors

    def latent_covariates(self, table: Table, problem: Problem, theta: Array) -> pd.DataFrame:
        """Return μ + ΦΛ'Σ⁻¹(y - μ), the conditional location of the true predictors."""
        with np.errstate(all="ignore"):
            stacks = Evaluation(problem, theta, 0).stacks
            solved = problem.to_long([s.solve(s.residual[:, None])[0, 0] for s in stacks])
        solved = np.nan_to_num(solved.reshape(problem.layout))
        loadings = np.vstack([theta[0, self._slopes] * self._lines[1], np.eye(len(self._terms))])
        phi = as_matrix(theta[0, list(self._phi)])
        locations = self._locations.functions(self._exact_design(table))
        values = (
            np.array([each.jet(theta, 0).value[0, 0] for each in locations])
            + phi @ loadings.T @ solved
        )
        return pd.DataFrame(values.T, table.index, list(self._terms))

    def summary_facts(self) -> dict[str, str]:
        ratios = ", ".join(f"{ratio:.4g}" for ratio in self._ratios.values())
        return {"Error ratio:": ratios} if ratios else {}

    def notes(self) -> list[str]:
        notes = super().notes() + self.cautions()
        if self._locations.varies:
            first = next(iter(self._terms))
            notes.append(
                "The location of each true predictor is linear in the exact terms. For "
                f"{first}, the coefficients are named mu[{first}].<term>, and "
                f"Sigma[{first},{first}] is the scale about that location."
            )
        return notes + [
            f"In this Deming regression, sigma2 is the scale of the error in {self._outcomes[0]}. "
            f"The scale of the error in {name} is "
            + ("taken to be the same." if ratio == 1 else f"sigma2 divided by {ratio:.4g}.")
            for name, ratio in self._ratios.items()
        ]
