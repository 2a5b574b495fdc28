"""Compiled twins of the functions that are marked `@twinned`, where NumPy's calls are the cost.

A *kernel* is a loop over plain arrays. A *twin* has its reference's arguments, and calls kernels.
The mathematics is explained at the references, and test/test_kernels.py holds each twin to its own.
"""

import importlib
import pkgutil

from eqf_ros.kernels.jit import compiled

__all__ = ["compiled"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
