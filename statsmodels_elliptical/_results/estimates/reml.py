"""The methods of the results for restricted maximum likelihood."""

from typing import TYPE_CHECKING, Any

from ..._errors import AbsentError, check_count
from ..._solver.estimators import ADJUSTED_STEPS
from ..predictions.predictive import Predictive


class Restricted(Predictive):
    """Restricted maximum likelihood (REML)."""

    if TYPE_CHECKING:

        def _adjusted(self, estimator: str, maxiter: int = ...) -> Any: ...

    def reml(self, maxiter: int = ADJUSTED_STEPS) -> Any:
        """Estimate the model by restricted maximum likelihood, as gls, lme and lmer do.

        REML allows for the degrees of freedom that the mean uses up. It serves normal
        errors, and models whose normal effects are integrated out: those with
        ``tails="rows"``, censored rows in groups, or a smooth. The scale must not depend
        on the mean. A nonlinear mean is linearised at the estimate, as in nlme.

        Parameters
        ----------
        maxiter : int, default 100
            The most steps from any one start. The first is the ML estimate, if that converged.

        Returns
        -------
        EllipticalResults
            Its `llf_restricted` is the criterion that was maximised. Its `llf` and `aic`
            are those of the ordinary likelihood at the REML estimate.

        Raises
        ------
        ValueError
            If the model has no restricted likelihood. `bias_reduced` then serves.
        NoSolutionError
            If no maximum is found.

        Examples
        --------
        >>> data = sme.datasets.load("sleepstudy")
        >>> model = sme.EllipticalModel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> res = model.fit().reml()
        >>> print(f"{res.params['sigma2']:.2f} {res.llf_restricted:.3f}")
        654.94 -871.814
        """
        check_count("maxiter", maxiter)
        return self._adjusted("reml", maxiter)

    @property
    def llf_restricted(self) -> float:
        """The restricted log-likelihood of a REML fit, as gls, lme and lmer print it.

        It can compare only models that have the same mean, coded in the same way.
        """
        if self.estimator != "reml":
            raise AbsentError("Only a REML fit has llf_restricted. Use reml().llf_restricted.")
        return self.llf + float(self._estimate.solution.penalty[0])
