"""What each compiled kernel saves, as a share of the CPU of a frame.

    python benchmarks/kernel_gains.py

A kernel is a second copy of its function, so it has to earn its keep in some use. Rendered V1_02,
a stereo hall and a real flight log are run as the nodes run them: the IMU comes in blocks of 20 ms,
each followed by the odometry.
A random half of the calls of a kernel run its reference instead, and both are timed.
"""

import time
from collections import defaultdict

from reference import SHARED, rendered, row

import numpy as np
from scorecard_cases import SECTIONS

from eqf_ros import Estimator, FrontEnd, Image, ImuBlock, Sensors, compiled, prepare
from eqf_ros.lie import so3
from eqf_ros.recordings.recording import Frame

SECONDS = 40
BLOCK = 0.02  # s


class Timer:
    """Stands in for the kernels, and keeps the seconds of each call: of the kernel, or without."""

    def __init__(self, kernels):
        self.seconds = defaultdict(lambda: ([], []))
        self._is_timing = False
        self._rng = np.random.default_rng(0)
        self.stand_ins = {own: self._stand_in(own, kernel) for own, kernel in kernels.items()}

    def _stand_in(self, reference, kernel):
        def call(*arguments):
            if self._is_timing:  # a reference calls other kernels, as it would without its own
                return kernel(*arguments)
            side = int(self._rng.random() < 0.5)
            self._is_timing = True
            began = time.thread_time()
            result = (kernel, reference)[side](*arguments)
            self.seconds[reference][side].append(time.thread_time() - began)
            self._is_timing = False
            return in_c_order(result)

        return call


def in_c_order(result):
    """The kernels that take a reference's result are compiled for C order alone."""
    if isinstance(result, np.ndarray):
        return result.copy() if result.ndim > 1 and not result.flags.c_contiguous else result
    return tuple(map(in_c_order, result)) if type(result) is tuple else result


def cpu_seconds(samples, settings):
    front_end = FrontEnd(settings) if settings.filter == "vio" else None
    sensors, estimator = Sensors(settings), Estimator(settings)
    began = time.thread_time()
    for raw in samples:
        for sample in [front_end.track(raw)] if isinstance(raw, Image) else sensors.push(raw):
            estimator.push(sample)
        if isinstance(raw, ImuBlock) and (odometry := estimator.odometry()):
            so3.quaternion_xyzw(odometry.R_world_base)
    return time.thread_time() - began


def gains(path, preset, kernels):
    """Return each kernel's saving in percent."""
    recording, settings = prepare(path, [preset])
    samples = recording.samples(0, SECONDS, settings.camera.time_offset, BLOCK)
    samples = [each.decode() if isinstance(each, Frame) else each for each in samples]
    compiled.IN_USE.update(kernels)
    total = cpu_seconds(samples, settings)
    timer = Timer(kernels)
    compiled.IN_USE.update(timer.stand_ins)
    cpu_seconds(samples, settings)
    return {
        reference: 100 * (np.mean(slow) - np.mean(fast)) * (len(slow) + len(fast)) / total
        for reference, (fast, slow) in timer.seconds.items()
        if fast and slow
    }


if __name__ == "__main__":
    compiled.build()
    kernels = dict(compiled.IN_USE)
    room, log = rendered("euroc_V1_02_medium"), SHARED / "data/flights/px4_quad.ulg"
    stereo = SECTIONS["halls"][0].run(0, 0).recording
    uses = {
        "default": (room, "default"),
        "pi": (room, "pi"),
        "stereo": (stereo, "default"),
        "ins": (log, "default"),
    }
    found = [gains(*use, kernels) for use in uses.values()]
    row("kernel", *(f"{name}, %" for name in uses))
    for reference in sorted(kernels, key=lambda own: -max(each.get(own, 0) for each in found)):
        name = f"{reference.__module__.removeprefix('eqf_ros.')}.{reference.__qualname__}"
        row(name, *(round(float(each.get(reference, 0)), 1) for each in found))
