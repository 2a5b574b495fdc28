"""A network of one's own, with nothing in it but the loopback. Only Linux has such."""

from __future__ import annotations

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence

from eqf_ros.errors import EqfError

_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1  # see netdevice(7)
_REQUEST = struct.Struct("16sH22x")
_INSIDE = "EQF_OWN_NETWORK"


def is_isolated() -> bool:
    """Tell whether the loopback is the only interface that is up."""
    return sys.platform == "linux" and not any(
        _flags(name) & _UP for _, name in socket.if_nameindex() if name != "lo"
    )


def isolate(command: Sequence[str]) -> None:
    """Become `command` in a new network namespace. In that, bring the loopback up and return."""
    if os.environ.get(_INSIDE) and is_isolated():
        with socket.socket() as handle:
            fcntl.ioctl(handle, _SET_FLAGS, _REQUEST.pack(b"lo", _flags("lo") | _UP))
        return
    unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if shutil.which("unshare") and not subprocess.run([*unshare, "true"]).returncode:
        os.execvpe("unshare", [*unshare, *command], {**os.environ, _INSIDE: "1"})
    if not is_isolated():
        raise EqfError(
            "firmware opens ports on every network, so it needs one of its own, and "
            "`unshare --net` is not allowed here. Run this in a container without a network"
        )


def _flags(name: str) -> int:
    with socket.socket() as handle:
        return _REQUEST.unpack(fcntl.ioctl(handle, _GET_FLAGS, _REQUEST.pack(name.encode(), 0)))[1]
