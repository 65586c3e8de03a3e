"""The methods of the results that predict, diagnose, simulate and plot."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import Array, Seed
from . import effects, plots, prediction, simulation
from .base import ResultsBase
from .influence import Influence, normal_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AfterFit(ResultsBase):
    """The methods of the results that concern rows of data."""

    def predict(
        self,
        exog: Any = None,
        which: str = "location",
        level: str = "population",
        *,
        q: float | Sequence[float] | None = None,
        transform: bool = True,
    ) -> Any:
        """Predict for new rows.

        Parameters
        ----------
        exog : DataFrame, dict or ndarray, optional
            The new rows; by default the fitted ones. An array is the design matrix
            of a linear mean. Where the column of weights or known variances is absent,
            they are 1 and 0. Error-prone predictors are taken as true values.
        which : {"location", "mean", "median", "linear", "scale", "variance", "quantile"}
            "mean" and "median" are other names for the location, the default. For a
            log-symmetric model that is the median on the original scale, so "mean"
            warns, and "linear" gives its logarithm.
            "scale" is the row's entry of Σ and "variance" is ξ times it, both on the
            log scale for a log-symmetric model. "quantile" needs `q`.
        level : {"population", "group"}, default "population"
            "group" adds the group's predicted random effects to the location, and
            leaves them out of the scale. A new group gets the population's location.
        q : float or sequence of float, optional
            The probability of the quantile; several give one column each.
        transform : bool, default True
            If false, `exog` is a design matrix even if it is a frame.

        Returns
        -------
        Series or DataFrame
            With the index of `exog`, and NaN for rows that lack a value.
        """
        return prediction.predict(
            self._setup, self._estimate.theta, exog, which, level, q, transform
        )

    def get_prediction(
        self, exog: Any = None, level: str = "population", *, transform: bool = True
    ) -> prediction.Prediction:
        """Predict the location, with confidence and prediction intervals.

        Parameters
        ----------
        exog, level, transform
            As in `predict`. At group level the intervals are conditional on the
            group's data, and take a new residual to be uncorrelated with the old.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha)`` has the columns of OLS's.
        """
        rows = prediction.Rows(self._setup, self._estimate.theta, exog, level, True, transform)
        return prediction.Prediction(rows, self._spread.working[0], self._df)

    def _residuals(self) -> Array:
        setup = self._setup
        location = prediction.Rows(
            setup, self._estimate.theta, None, "population", False
        ).location()[0]
        return setup.observed[: len(location)] - location

    @property
    def fittedvalues(self) -> Any:
        """The location of each fitted row, random effects aside."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less its location; on the log scale for a log-symmetric model."""
        return self._by_row(self._residuals())

    @property
    def resid_quantile(self) -> Any:
        """Residuals that are each standard normal if the model is right."""
        setup = self._setup
        with np.errstate(all="ignore"):
            scales = setup.recipe.residual_scales(setup.table, self._estimate.theta)
            sizes = setup.problem.dimensions()[setup.unit_of_rows]
            return self._by_row(
                normal_scores(self.family, self._residuals() / np.sqrt(scales), sizes)
            )

    @property
    def random_effects(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """The predicted effects, one row a group; for nested groups, a dict of frames."""
        frames = effects.Effects(self._setup, self._estimate.theta).frames()
        return frames if len(frames) > 1 else next(iter(frames.values()))

    @property
    def latent_covariates(self) -> pd.DataFrame:
        """The predicted true values of the predictors that were measured with error."""
        return effects.latent(self._setup, self._estimate.theta)

    def get_influence(self) -> Influence:
        """Return distances, weights, leverage and exact leave-one-unit-out refits.

        Returns
        -------
        Influence
        """
        return Influence(self)

    def simulate(self, nsim: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draw new responses, and new random effects, at this estimate.

        Parameters
        ----------
        nsim : int, default 1
            The number of data sets.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            The fitted rows, with a column for each data set; with several responses,
            ``frame[k]`` is data set k.
        """
        return simulation.simulate(self._setup, self._estimate.theta, nsim, rng)

    def plot_fit(
        self,
        x: str | None = None,
        others: Mapping[str, Any] | Sequence[Any] | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Plot the data, the curve and its bands, and ring the downweighted points.

        Parameters
        ----------
        x : str, optional
            The column on the horizontal axis; by default the mean's first numeric one.
            One factor gets a curve for each level. Other columns are held at typical
            values, and the points are moved to match.
        others : dict or list, optional
            Further results, by name, whose curves are drawn over this one.
        alpha : float, default 0.05
            One less the level of the bands.
        ax : Axes, optional
            Where to draw; one for each response.

        Returns
        -------
        Figure
        """
        return plots.fit(self, x, others, alpha, ax)

    def plot_diagnostics(self, *, reps: int = 199, rng: Seed = 0) -> "Figure":
        """Plot residuals, their spread, a QQ plot with its envelope, and the weights.

        Parameters
        ----------
        reps : int, default 199
            The data sets that are simulated and refitted for the 95% envelope.
        rng : int or Generator, default 0
            Their seed.

        Returns
        -------
        Figure
        """
        return plots.diagnostics(self, reps, rng)

    def plot_profile(
        self, params: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Plot profile likelihoods, with the limits of their intervals.

        Parameters
        ----------
        params : str or list of str, optional
            The parameters; by default all.
        alpha : float, default 0.05
            One less the level.

        Returns
        -------
        Figure
        """
        return plots.profile(self, params, alpha)

    def plot_shape(
        self, values: Sequence[float] | None = None, criterion: str = "aic", *, ax: Any = None
    ) -> "Figure":
        """Plot a criterion against the degrees of freedom or the shape, refitting at each.

        Parameters
        ----------
        values : sequence of float, optional
            The shapes of the power exponential or slash if that is the family, and
            otherwise Student t's degrees of freedom.
        criterion : {"aic", "bic", "aicc", "llf"}, default "aic"
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plots.shape(self, values, criterion, ax)
