"""The equivariant zero-velocity output (section 7.2.4).

The dissertation measures a whole extended pose, with the estimate's own attitude and position. That
would claim knowledge of yaw and position, which nothing observes. Only the velocity in the body's
frame is measured here.
"""

import numpy as np

from eqf_ros.filters.blocks import Navigation
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.inertial import VELOCITY


def zero_velocity(navigation: Navigation, sigma: float) -> Output:
    """Return the output for rest within `sigma` m/s, on a symmetry that contains SE_2(3)."""
    return Output(-navigation.state.v / sigma, np.eye(3) / sigma, navigation.columns[VELOCITY])
