"""Between WGS 84 and the Cartesian east-north-up frame at a datum.

A geodetic point (3,) is latitude and longitude in degrees, and height in m.
"""

import math

import numpy as np
import pymap3d

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.lie import se3, so3
from eqf_ros.samples import GnssFix, LocalFix
from eqf_ros.settings.navigation import GnssSettings

_WGS84 = pymap3d.Ellipsoid.from_name("wgs84")


def to_local(geodetic: Array, datum: Array) -> Array:
    """Return the position (3,) in m."""
    return np.array(pymap3d.geodetic2enu(*geodetic.tolist(), *datum.tolist(), ell=_WGS84))


def to_geodetic(position: Array, datum: Array) -> Array:
    """Return the geodetic point at a position (3,) in m."""
    return np.array(pymap3d.enu2geodetic(*position.tolist(), *datum.tolist(), ell=_WGS84))


def R_datum_local(geodetic: Array, datum: Array) -> Array:
    """Return the east, north and up axes at a point, as columns in the datum's frame.

    The Earth's curvature turns them by 0.9 degrees per 100 km.
    """
    return _axes(datum).T @ _axes(geodetic)


def level_frame(position: Array, datum: Array) -> Array:
    """Return the pose (4, 4) of the datum's frame, moved to a position (3,) and levelled there."""
    up = R_datum_local(to_geodetic(position, datum), datum)[:, 2]
    return se3.pose(so3.between(np.array([0.0, 0.0, 1.0]), up), position)


def _axes(geodetic: Array) -> Array:
    latitude, longitude = math.radians(geodetic[0]), math.radians(geodetic[1])
    s, c, sl, cl = math.sin(latitude), math.cos(latitude), math.sin(longitude), math.cos(longitude)
    return np.array([[-sl, -s * cl, c * cl], [cl, -s * sl, c * sl], [0.0, c, s]])


def configured_datum(settings: GnssSettings) -> Array | None:
    """Return the datum that the settings give, if any."""
    if not settings.datum:
        return None
    if abs(settings.datum[0]) > 90 or abs(settings.datum[1]) > 360:
        raise EqfError(
            f"gnss.datum must be latitude and longitude in degrees, then height; "
            f"{list(settings.datum)} is no place on Earth"
        )
    return np.array(settings.datum)


class Geodesy:
    """Puts fixes into one ENU frame: at the configured datum, or else at the first fix."""

    def __init__(self, settings: GnssSettings) -> None:
        self.settings = settings
        self.datum = configured_datum(settings)

    def local(self, fix: GnssFix) -> LocalFix:
        """Convert a fix with a valid latitude and longitude. Noise that it lacks is filled in."""
        geodetic, has_height = fix.geodetic.astype(float), math.isfinite(fix.geodetic[2])
        if not has_height:
            geodetic[2] = 0.0 if self.datum is None else self.datum[2]
        if self.datum is None:
            self.datum = geodetic
        position = to_local(geodetic, self.datum)
        if not has_height:
            position[2] = np.nan

        covariance = fix.covariance
        variances = covariance.diagonal()
        if not (np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0):
            stated = np.isfinite(variances) & (variances > 0)
            assumed = (self.settings.position_sigma * np.array([1.0, 1.0, 2.0])) ** 2
            covariance = np.diag(np.where(stated, variances, assumed))
        stated = np.isfinite(fix.velocity_sigma) & (fix.velocity_sigma > 0)
        sigma = np.where(stated, fix.velocity_sigma, self.settings.velocity_sigma)

        # A receiver gives directions by its own horizon, not by the datum's.
        R, measured = R_datum_local(geodetic, self.datum), np.isfinite(fix.velocity)
        velocity = np.where(measured, R @ np.where(measured, fix.velocity, 0.0), np.nan)
        return LocalFix(
            fix.t, fix.antenna, position, R @ covariance @ R.T, velocity, sigma, self.datum
        )
