"""Functions that have a compiled twin in `kernels/`, which takes their place where Numba is there.

The array version is the reference: read that one. Nothing is compiled in flight. `load` only reads
what `build` has left in the cache, and without that the array versions run.
"""

from __future__ import annotations

import functools
import importlib
import importlib.util
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

SWITCH = "EQF_NO_NUMBA"  # set this variable to run the array versions
UNBUILT = "The kernels are not compiled, so this takes more CPU than it must. Run `eqf compile`."
IN_USE: dict[Callable[..., Any], Callable[..., Any]] = {}  # each reference's twin


def twinned(reference: F) -> F:
    """Let a function's twin run in its place, once that is loaded."""

    @functools.wraps(reference)
    def either(*arguments: Any, **named: Any) -> Any:
        if (twin := IN_USE.get(reference)) and not named:
            try:
                return twin(*arguments)
            except TypeError:  # an array of a type for which no kernel was compiled
                pass
        return reference(*arguments, **named)

    return cast(F, either)


def is_possible() -> bool:
    """Tell whether Numba is installed and wanted."""
    return not os.environ.get(SWITCH) and importlib.util.find_spec("numba") is not None


@functools.cache
def load() -> bool:
    """Use the twins if they were compiled before. Return whether they are in use."""
    return bool(IN_USE) or _install(may_compile=False)


def build(notify: Callable[[], None] = lambda: None) -> bool:
    """Use the twins, and first `notify` and compile them if that has not been done."""
    if not (IN_USE or load()) and is_possible():
        notify()
        _install(may_compile=True)
        load.cache_clear()
    return bool(IN_USE)


def _install(may_compile: bool) -> bool:
    if not is_possible():
        return False
    try:
        kernels = importlib.import_module("eqf_ros.kernels")
    except ImportError:  # such as a Numba that is too old for this NumPy
        return False
    IN_USE.update(kernels.compiled(may_compile))
    return bool(IN_USE)
