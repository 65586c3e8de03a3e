"""Intervals for the parameters and their functions, and tests between models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice, check_probability
from ..._inference.method import DataRemovedError
from ..._inference.registry import METHODS
from ..._progress import check_replications
from ..._typing import Array, Seed
from . import bootstrapping, derived, nesting
from .linear_tests import LinearTests

#: The default number of replications of a bootstrap interval.
_BOOTSTRAP_REPS = 1999


@contextmanager
def _offering_wald() -> Iterator[None]:
    """If the data have been removed, suggest ``method='wald'``, which does not need them."""
    try:
        yield
    except DataRemovedError:
        raise DataRemovedError(
            "These intervals need the data, which remove_data() has removed. The summary and its "
            "95% intervals were kept. For others, pass method='wald', or refit."
        ) from None


class Hypotheses(LinearTests):
    """The methods of the results that test hypotheses and give intervals."""

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        reps: int | None = None,
        rng: Seed = None,
    ) -> Array:
        """Return confidence intervals for all parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level.
        method : str, optional
            By default this result's `inference`, which is "wald" unless `fit` was told
            otherwise. Any value that ``fit(inference=)`` takes will do, and so will
            "bootstrap". The bootstrap is parametric and studentised, and repeats this
            object's estimator. Where replications reach the boundary it gives percentiles.
        reps : int, optional
            The number of replications: by default 1999 for the bootstrap, and for
            calibration that of the fit's ``inference_kwds``.
        rng : int or Generator, optional
            Their seed.

        Returns
        -------
        DataFrame
            (p, 2) lower and upper limits. A limit that the data do not set is infinite, or
            is the edge of the parameter's range.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula(
        ...     "loss ~ air_flow + water_temp", sme.datasets.load("stackloss"))
        >>> model.fit(inference="rstar").conf_int().loc["air_flow"].round(3).tolist()
        [0.406, 0.936]
        """
        check_probability("alpha", alpha)
        if method is not None:
            check_choice("method", method, (*METHODS, "bootstrap"))
        if method == "bootstrap":
            reps = _BOOTSTRAP_REPS if reps is None else reps
            check_replications("reps", reps, int(np.ceil(2 / alpha)) - 1, kept=2 * len(self.params))
            return bootstrapping.bootstrap(self._prepared, self._estimate, alpha, reps, rng)
        chosen = self._method_for(method, reps, rng)
        with _offering_wald():
            if chosen is self._method:
                return self._own_limits(alpha)
            limits = self._parameter_limits(chosen, alpha)
        chosen.warn_of_remarks()
        return limits

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """Return the covariance of the parameters, or of linear combinations of them.

        The arguments are statsmodels'. A parameter on the boundary has NaN, which
        reaches only the combinations that use it.
        """
        r_matrix, other = self._in_order(r_matrix, "r_matrix"), self._in_order(other, "other")
        cov_p = self._in_order(cov_p, "cov_p", (0, 1))
        scale = 1.0 if scale is None else scale  # statsmodels would multiply by `self.scale`
        if r_matrix is None or cov_p is not None or np.isfinite(self.bse).all():
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        sides = (np.asarray(side) for side in (r_matrix, r_matrix if other is None else other))
        return self._covariance_of(*sides) * scale

    def compare_lr_test(
        self,
        restricted: Any,
        check_nesting: bool = True,
        *,
        method: str | None = None,
        reps: int | None = None,
        rng: Seed = None,
    ) -> nesting.RatioTest:
        """Test a smaller model against this one by the ratio of their ML likelihoods.

        Parameters
        ----------
        restricted : EllipticalResults
            A fit of the smaller model to the same rows.
        check_nesting : bool, default True
            Whether to verify that this model can reproduce the smaller one's μ, Σ and
            family. Turn it off where that happens only in a limit.
        method : {"profile", "rstar", "calibrated", "auto"}, optional
            "profile" refers the ratio to chi-squared, "rstar" corrects it where it has one
            degree of freedom, and "calibrated" refers it to data simulated from the smaller
            fit. By default it follows this result's `inference`; the methods that rest on
            standard errors, "wald" among them, then give chi-squared.
        reps, rng : optional
            The number of simulated data sets, and their seed.

        Returns
        -------
        tuple
            The statistic, its p-value and its degrees of freedom, with the attributes
            ``method``, ``on_boundary``, ``failed`` (replications) and ``note``.

        Warns
        -----
        EllipticalWarning
            If the null is on the boundary, which makes a chi-squared p-value too large.

        Examples
        --------
        >>> data = sme.datasets.load("stackloss")
        >>> small = sme.EllipticalModel.from_formula("loss ~ air_flow", data).fit()
        >>> large = sme.EllipticalModel.from_formula("loss ~ air_flow + water_temp", data).fit()
        >>> round(large.compare_lr_test(small, method="rstar").pvalue, 4)
        0.0023
        """
        if method is not None:
            check_choice("method", method, ("wald", "profile", "rstar", "calibrated", "auto"))
        return nesting.ratio_test(self, restricted, check_nesting, method, reps, rng)

    def derive(
        self,
        expression: str | Sequence[str] | Mapping[Any, str],
        alpha: float = 0.05,
        method: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Estimate functions of the parameters, such as a ratio or a half-life.

        Parameters
        ----------
        expression : str, list of str or dict
            An expression in the parameters' names, written as `params` shows them. A list
            or a dict gives one row for each.
        alpha : float, default 0.05
            One less the level of the interval.
        method : str, optional
            By default this result's `inference`. Wald's interval is the estimate plus and
            minus a multiple of its standard error. Under every other method a monotone
            function of a parameter gets that function of the parameter's limits. The methods that
            use t give a sum of variances Satterthwaite's chi-squared interval, and a ratio of two
            sums, such as an intraclass correlation, one from F. Functions of those follow them.

        Returns
        -------
        Series or DataFrame
            ``estimate``, the function at this object's estimate; ``se``, by the delta method;
            ``lower`` and ``upper``; ``bias``, the second-order bias of that estimate, which is
            not 0 even for unbiased parameters; and ``bias_corrected``, the estimate less it.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula(
        ...     "loss ~ air_flow + water_temp", sme.datasets.load("stackloss"))
        >>> ratio = model.fit(inference="rstar").derive("water_temp/air_flow")
        >>> ratio[["estimate", "lower", "upper"]].round(2).tolist()
        [1.93, 0.59, 4.82]
        """
        check_probability("alpha", alpha)
        chosen = self._method_for(method)
        with _offering_wald():
            found = derived.derive(self, expression, alpha, chosen)
        if chosen is not self._method:
            chosen.warn_of_remarks()
        return found

    def get_nlfun(self, fun: Callable[..., Any]) -> Any:
        """Refuse, in favour of `derive`."""
        raise ValueError("Use derive(expression) for a nonlinear function of the parameters.")

    def bootstrap(
        self, nrep: int = 100, method: Any = None, disp: Any = 0, store: Any = 1, rng: Seed = None
    ) -> tuple[Array, Array, Array]:
        """Resample whole units with replacement, and repeat this object's estimator.

        Parameters
        ----------
        nrep : int, default 100
            The number of resamples.
        method, disp
            Accepted for statsmodels' sake, and not used.
        store : bool, default True
            Whether to keep the estimates as ``bootstrap_results``.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        mean, std : ndarray
            (p,) over the resamples that could be fitted; a warning counts the others.
        estimates : ndarray
            (nrep, p), with NaN for those.
        """
        check_replications("nrep", nrep, 2, kept=2 * len(self.params))
        estimates = bootstrapping.resample(self._prepared, self._estimate, nrep, rng)
        if store:
            self.bootstrap_results = estimates
        with np.errstate(invalid="ignore"):
            return np.nanmean(estimates, axis=0), np.nanstd(estimates, axis=0), estimates
