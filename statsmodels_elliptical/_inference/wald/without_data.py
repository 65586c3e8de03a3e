"""The few arrays with which a t method goes on working after the data have been removed."""

from dataclasses import replace
from typing import Any

from ..covariance import Uncertainty
from ..resampling.jackknife import Jackknife
from ..resampling.model_part import ModelPart
from ..resampling.pooled import Bounded, Frame, Pooled
from ..resampling.tuned import TunedJackknife, Tuning
from .plain import Wald
from .satterthwaite import Satterthwaite
from .sensitivity import Sensitivity


def state_of(method: Wald) -> dict[str, Any]:
    """Return what a method has learnt from the data, as plain values."""
    source, pooled, part, bounded = method.source, None, None, False
    if isinstance(method, Jackknife):
        frame, *sums = form = method.without_data()
        bounded = isinstance(form, Bounded)
        pooled = [frame._asdict(), *sums]
        if (own := method.model_part) is not None:
            part = own._asdict() | {"sensitivity": own.sensitivity and own.sensitivity._asdict()}
    law = method.law if isinstance(method, TunedJackknife) else None
    if law is not None and bounded:  # with `Bounded` sums, the exact law is not used
        law = law._replace(leading=law.leading[:, :0])
    return {
        "estimator": source.estimator,
        "theta": source.solution.theta,
        "covariance": source.spread._asdict(),
        "sensitivity": method.sensitivity._asdict() if isinstance(method, Satterthwaite) else None,
        "normal_covariance": method.normal_covariance if method.fit.traits.grouped else None,
        "pooled": pooled,
        "bounded": bounded,
        "model_part": part,
        "law": law and law._asdict(),
    }


def resume(method: Wald, state: dict[str, Any]) -> None:
    """Give a method that has no data what `state_of` returned."""
    solution = replace(method.fit.solution, theta=state["theta"])
    spread = Uncertainty(**state["covariance"])
    method.source = replace(
        method.fit, estimator=state["estimator"], solution=solution, spread=spread
    )
    if state.get("normal_covariance") is not None:
        method.normal_covariance = state["normal_covariance"]
    if isinstance(method, Satterthwaite):
        method.sensitivity = Sensitivity(**state["sensitivity"])
    if isinstance(method, Jackknife) and state["pooled"] is not None:
        frame, *sums = state["pooled"]
        method.pooled = (Bounded if state.get("bounded") else Pooled)(Frame(**frame), *sums)
        if (part := state.get("model_part")) is not None:  # formats up to 3 have none
            saved = part["sensitivity"]
            part = ModelPart(**part | {"sensitivity": saved and Sensitivity(**saved)})
        method.model_part = part
        if isinstance(method, TunedJackknife):
            method.law = Tuning(**state["law"])
