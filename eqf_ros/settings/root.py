"""All sections together."""

from dataclasses import dataclass, field

from eqf_ros.settings.autopilot import AutopilotSettings
from eqf_ros.settings.inputs import InputSettings
from eqf_ros.settings.navigation import (
    AttitudeSettings,
    BarometerSettings,
    DragSettings,
    GnssSettings,
    InsSettings,
    LogSettings,
    MagnetometerSettings,
    RangefinderSettings,
)
from eqf_ros.settings.outputs import OutputSettings
from eqf_ros.settings.rig import CameraSettings, ImuSettings, SecondCameraSettings
from eqf_ros.settings.schema import setting
from eqf_ros.settings.vio import FrontEndSettings, MsceqfSettings, StartSettings

FILTERS = ("vio", "ins", "attitude", "fused")


@dataclass(frozen=True)
class Settings:
    """Every setting. The defaults are the `default` preset."""

    filter: str = setting(
        "auto",
        "The estimator. `auto` is vio with a camera, else ins with GNSS, else attitude.",
        choices=("auto", *FILTERS),
    )
    input: InputSettings = field(default_factory=InputSettings)
    imu: ImuSettings = field(default_factory=ImuSettings)
    camera: CameraSettings = field(default_factory=CameraSettings)
    frontend: FrontEndSettings = field(default_factory=FrontEndSettings)
    msceqf: MsceqfSettings = field(default_factory=MsceqfSettings)
    start: StartSettings = field(default_factory=StartSettings)
    gnss: GnssSettings = field(default_factory=GnssSettings)
    magnetometer: MagnetometerSettings = field(default_factory=MagnetometerSettings)
    ins: InsSettings = field(default_factory=InsSettings)
    attitude: AttitudeSettings = field(default_factory=AttitudeSettings)
    log: LogSettings = field(default_factory=LogSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    autopilot: AutopilotSettings = field(default_factory=AutopilotSettings)
    camera2: SecondCameraSettings = field(default_factory=SecondCameraSettings)
    barometer: BarometerSettings = field(default_factory=BarometerSettings)
    rangefinder: RangefinderSettings = field(default_factory=RangefinderSettings)
    drag: DragSettings = field(default_factory=DragSettings)
