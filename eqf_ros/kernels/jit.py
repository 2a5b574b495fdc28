"""Declares the kernels, and compiles, saves and loads them before their first call."""

from __future__ import annotations

import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from numba.core import compiler, errors, serialize

from eqf_ros.arrays import Array
from eqf_ros.kernels import cache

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
REPLACEMENTS: dict[Function, Function] = {}  # by their reference implementations


def helper(function: Function) -> Any:
    """Declare a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def kernel(function: Function) -> Any:
    """Declare a function that Python calls. Its annotations give the types to compile for."""
    _KERNELS.append(numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS))
    return _KERNELS[-1]


def replaces(marked: Any) -> Callable[[Function], Function]:
    """Declare the replacement of a function that is marked `@has_kernel`."""

    def declare(replacement: Function) -> Function:
        REPLACEMENTS[marked.__wrapped__] = replacement
        return replacement

    return declare


def load_kernels() -> bool:
    """Give each kernel its machine code from the cache. Return whether that was there."""
    content = cache.read(_cache_name())
    if content is None:
        return False
    # These are the steps of Numba's own cache, for which it has no public interface.
    for each, code in zip(_KERNELS, pickle.loads(content), strict=True):
        each.targetctx.refresh()
        each.add_overload(compiler.CompileResult._rebuild(each.targetctx, *code))
        each.disable_compile()
    return True


def compile_kernels() -> bool:
    """Compile each kernel for its signature. Return whether this Numba was able to."""
    try:
        for each in _KERNELS:
            each.compile(_signature(each))
            each.disable_compile()
    except errors.NumbaError:
        return False
    return True


def can_save() -> bool:
    """Tell whether the cache can be written."""
    return cache.is_writable()


def save_kernels() -> bool:
    """Write the compiled kernels into the cache. Return whether that was possible."""
    results = [each.overloads[_signature(each)] for each in _KERNELS]
    # Such code holds addresses of this process, and would crash another.
    assert not any(result.library.has_dynamic_globals for result in results)
    return cache.write(_cache_name(), serialize.dumps([result._reduce() for result in results]))


def _cache_name() -> str:
    """Return a name that changes with the kernels' source, the libraries and the processor."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    order = [each.py_func.__name__ for each in _KERNELS]
    versions = [sys.implementation.cache_tag, numba.__version__, np.__version__]
    processor = _KERNELS[0].targetctx.codegen().magic_tuple()
    digest = hashlib.sha256(repr([sources, order, versions, processor]).encode())
    return f"kernels-{digest.hexdigest()[:16]}.bin"


def _signature(declared: Any) -> tuple[Any, ...]:
    annotations = declared.py_func.__annotations__
    return tuple(_type(kind) for name, kind in annotations.items() if name != "return")


def _type(name: str) -> Any:
    if name in _SCALARS:
        return _SCALARS[name]
    if name[0] in _WRITTEN:
        return numba.types.Array(_WRITTEN[name[0]], int(name[1]), "C")
    layout = "C" if name[0] == "U" else "A"
    return numba.types.Array(_READ[name[0]], int(name[1]), layout, readonly=True)
