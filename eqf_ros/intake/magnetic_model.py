"""The Earth's magnetic field, from the World Magnetic Model."""

import functools
import time
from typing import Any

import numpy as np

from eqf_ros.arrays import Array

_EPOCHS = (2010, 2015, 2020, 2025)
_YEAR_S = 365.2425 * 86400


def decimal_year(unix_time: float) -> float:
    """Return the year with its fraction, to within two days."""
    return 1970 + unix_time / _YEAR_S


def year_of(stamp: float) -> float:
    """Return the year of a stamp in s if it can be Unix time, and else the present one."""
    year = decimal_year(stamp)
    return year if 2000 < year < 2100 else decimal_year(time.time())


def earth_field(geodetic: Array, year: float) -> Array | None:
    """Return the field (3,) east, north and up in tesla, or None if pygeomag is not installed."""
    # The model's secular change is linear, so it serves for some years beyond its own five.
    year = min(max(year, _EPOCHS[0] - 10), _EPOCHS[-1] + 15)
    model = _model(max(epoch for epoch in _EPOCHS if epoch <= max(year, _EPOCHS[0])))
    if model is None:
        return None
    latitude, longitude, height = geodetic.tolist()
    field = model.calculate(
        latitude, longitude, height / 1000, year, allow_date_outside_lifespan=True
    )
    return 1e-9 * np.array([field.y, field.x, -field.z])


@functools.cache
def _model(epoch: int) -> Any:
    try:
        from pygeomag import GeoMag  # rosdep has no key for it, so a vehicle may lack it
    except ImportError:
        return None
    return GeoMag(base_year=epoch)
