"""Choosing the estimator that the settings name."""

from collections.abc import Callable

from eqf_ros.errors import EqfError
from eqf_ros.estimation.attitude import AttitudeEstimator
from eqf_ros.estimation.estimate import Estimator
from eqf_ros.estimation.fused import FusedEstimator
from eqf_ros.estimation.ins import InsEstimator
from eqf_ros.estimation.vio import VioEstimator
from eqf_ros.settings.root import Settings

_ESTIMATORS: dict[str, Callable[[Settings], Estimator]] = {
    "vio": VioEstimator,
    "ins": InsEstimator,
    "attitude": AttitudeEstimator,
    "fused": FusedEstimator,
}


def make_estimator(settings: Settings) -> Estimator:
    """Return the estimator for `settings.filter`, which must no longer be `auto`."""
    if settings.filter not in _ESTIMATORS:
        raise EqfError(f"filter must be one of {', '.join(_ESTIMATORS)}, not '{settings.filter}'")
    return _ESTIMATORS[settings.filter](settings)
