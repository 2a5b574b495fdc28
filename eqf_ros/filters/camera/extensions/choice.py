"""Which extensions take part in the visual update, and in which order."""

from __future__ import annotations

from eqf_ros.filters.camera.extensions.accelerometer_scale import AccelerometerScale
from eqf_ros.filters.camera.extensions.common_drift import CommonDrift
from eqf_ros.filters.camera.extensions.covariance_matching import CovarianceMatching
from eqf_ros.filters.camera.extensions.ground import GroundRanges
from eqf_ros.filters.camera.extensions.gyro_noise import AdaptiveGyroNoise
from eqf_ros.filters.camera.extensions.lens_hold import LensHold
from eqf_ros.filters.camera.extensions.recovery import Recovery
from eqf_ros.filters.camera.extensions.scale import ScaleObservability
from eqf_ros.filters.camera.extensions.stereo_updates import StereoUpdates
from eqf_ros.filters.camera.extensions.track_batching import TrackBatching
from eqf_ros.filters.camera.extensions.undelayed_landmarks import UndelayedLandmarks
from eqf_ros.filters.camera.extensions.underweighting import Underweighting
from eqf_ros.filters.camera.frame import Extension
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.settings.vio import MsceqfSettings


def chosen_extensions(msceqf: Msceqf, tuning: MsceqfSettings) -> list[Extension]:
    """Return those that the settings switch on. The rig and the tracks choose their own."""
    chosen: list[Extension] = []
    if tuning.underweighting:
        chosen.append(Underweighting(msceqf))
    if tuning.track_batching:
        chosen.append(TrackBatching(msceqf))
    if msceqf.rig.stereo:
        chosen.append(StereoUpdates(msceqf, msceqf.rig.stereo))
    if tuning.ground_ranges:
        chosen.append(GroundRanges(msceqf))
    if tuning.adaptive_gyro_noise:
        chosen.append(AdaptiveGyroNoise(msceqf))
    if tuning.lens_hold:
        chosen.append(LensHold(msceqf))
    if tuning.undelayed_landmarks and tuning.landmarks:
        chosen.append(UndelayedLandmarks(msceqf, tuning.zero_velocity))
    if tuning.scale_observability:
        chosen.append(ScaleObservability(msceqf))
    if tuning.scale_sigma:
        chosen.append(AccelerometerScale(msceqf, tuning.scale_sigma))
    if tuning.common_drift:
        chosen.append(CommonDrift(msceqf))
    if tuning.recovery:
        chosen.append(Recovery(msceqf))
    if tuning.covariance_matching:
        chosen.append(CovarianceMatching(msceqf))
    return chosen
