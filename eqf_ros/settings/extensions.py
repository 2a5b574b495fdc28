"""What this project adds to the MSCEqF of chapter 7, and the settings that switch each part off.

The preset `thesis` switches all of them off. docs/mathematics.md derives each one, and
`benchmarks/scorecard.py --without all` measures what each one buys.
"""

SWITCHED_OFF: dict[str, dict[str, object]] = {
    "time_offset": {"msceqf.time_offset_sigma": 0},
    "distortion": {"msceqf.distortion_sigma": 0},
    "rolling_shutter": {"msceqf.readout_sigma": 0},
    "accelerometer_scale": {"msceqf.scale_sigma": 0},
    "track_noise": {"msceqf.learn_track_noise": False, "msceqf.pixel_noise": 1.0},
    "common_drift": {"msceqf.common_drift": False},
    "keyframes": {"msceqf.keyframe_flow": 0},
    "distant_tracks": {"msceqf.distant_tracks": False},
    "undelayed_landmarks": {"msceqf.undelayed_landmarks": False},
    "scale_observability": {"msceqf.scale_observability": False},
    "unknown_scale": {"msceqf.unknown_scale": False},
    "lens_hold": {"msceqf.lens_hold": False},
    "underweighting": {"msceqf.underweighting": False},
    "covariance_matching": {"msceqf.covariance_matching": False},
    "recovery": {"msceqf.recovery": False},
    "adaptive_imu_noise": {"msceqf.adaptive_imu_noise": False},
    "adaptive_gyro_noise": {"msceqf.adaptive_gyro_noise": False},
    "ground_ranges": {"msceqf.ground_ranges": False},
    "track_batching": {"msceqf.track_batching": False},
    "stuck_tracks": {"msceqf.reject_stuck_tracks": False},
}
