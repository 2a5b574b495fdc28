"""All sections together."""

from dataclasses import dataclass, field

from eqf_ros.settings.rig import CameraSettings, ImuSettings
from eqf_ros.settings.schema import setting

FILTERS = ("vio", "ins", "attitude", "fused")


@dataclass(frozen=True)
class Settings:
    """Every setting. The defaults are the `default` preset."""

    filter: str = setting(
        "auto",
        "The estimator. `auto` is vio with a camera, else ins with GNSS, else attitude.",
        choices=("auto", *FILTERS),
    )
    imu: ImuSettings = field(default_factory=ImuSettings)
    camera: CameraSettings = field(default_factory=CameraSettings)
