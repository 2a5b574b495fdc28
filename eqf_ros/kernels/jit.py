"""Declaring kernels and twins, and compiling them ahead of their first call."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
from numba.core import errors, event

from eqf_ros.arrays import Array

# A kernel's annotations are its signature. The letter is the type of an array, and the digit its
# dimensions. F: float64, I: int64, B: bool, all only read and of any layout.
# W: float64, S: float32, both contiguous and writable. U: uint8, contiguous.
F1: TypeAlias = Array
F2: TypeAlias = Array
F3: TypeAlias = Array
F4: TypeAlias = Array
I1: TypeAlias = Array
I2: TypeAlias = Array
B1: TypeAlias = Array
B2: TypeAlias = Array
U2: TypeAlias = Array
W2: TypeAlias = Array
S2: TypeAlias = Array
S3: TypeAlias = Array
_READ = {"F": numba.float64, "I": numba.int64, "B": numba.boolean, "U": numba.uint8}
_WRITTEN = {"W": numba.float64, "S": numba.float32}
_SCALARS = {"float": numba.float64, "int": numba.int64, "bool": numba.boolean}
# Sums may be reordered, which lets loops use vector instructions. NaN stays NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

Function = Callable[..., Any]
_KERNELS: list[Any] = []
_TWINS: dict[Function, Function] = {}


def _cache() -> Path:
    """Numba misses a change in another file than a kernel's own, so any change is a new cache."""
    here = Path(__file__).parent
    sources = b"".join(file.read_bytes() for file in sorted(here.glob("*.py")))
    return here / "__pycache__" / hashlib.sha256(sources).hexdigest()[:12]


_CACHE = _cache()


def helper(function: Function) -> Any:
    """Declare a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def kernel(function: Function) -> Any:
    """Declare a function that twins call."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = usual or str(_CACHE)
    try:
        _KERNELS.append(numba.njit(function, cache=True, no_cfunc_wrapper=True, **_OPTIONS))
    finally:
        numba.config.CACHE_DIR = usual
    return _KERNELS[-1]


def twin_of(twinned: Any) -> Callable[[Function], Function]:
    """Declare the twin of a function."""

    def declare(twin: Function) -> Function:
        _TWINS[twinned.__wrapped__] = twin
        return twin

    return declare


class _NotCached(Exception):
    pass


class _Refusal(event.Listener):
    def on_start(self, started: Any) -> None:
        raise _NotCached

    def on_end(self, ended: Any) -> None:
        pass


def compiled(may_compile: bool) -> dict[Function, Function]:
    """Return each reference's twin, or nothing if a kernel would have to be compiled."""
    refusal = event.install_listener("numba:compile", _Refusal())
    try:
        with contextlib.nullcontext() if may_compile else refusal:
            for each in _KERNELS:
                if not each.signatures:
                    given = dict(each.py_func.__annotations__)
                    del given["return"]
                    each.compile(tuple(map(_type, given.values())))
                    each.disable_compile()
    except (_NotCached, errors.NumbaError):  # the latter from a Numba that is too old
        return {}
    return _TWINS


def _type(name: str) -> Any:
    if name in _SCALARS:
        return _SCALARS[name]
    if name[0] in _WRITTEN:
        return numba.types.Array(_WRITTEN[name[0]], int(name[1]), "C")
    layout = "C" if name[0] == "U" else "A"
    return numba.types.Array(_READ[name[0]], int(name[1]), layout, readonly=True)
