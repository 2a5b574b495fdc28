"""Bytes to and from an autopilot. Nothing here blocks, and a broken connection is opened again."""

from __future__ import annotations

import contextlib
import errno
import re
import select
import socket
import time
from typing import Any

from eqf_ros.errors import EqfError

_RETRY = 1.0  # s
_BACKLOG = 0.03  # s of bytes that may wait to go out; what would come later is better dropped
_NETWORK = re.compile(r"(udpin|udpout|udp|tcp):([^:]+):(\d{1,5})")


class Transport:
    """`trouble` says why the connection is not open."""

    def __init__(self, address: str, baud: int) -> None:
        self.address, self.trouble = address, ""
        self._kind, self._place = parse_address(address)
        self.baud = baud if self._kind == "serial" else None
        self._port: Any = None
        self._peer: Any = None
        self._tried = -_RETRY

    def read(self) -> bytes:
        """Return what has come."""
        if self._port is None and time.monotonic() - self._tried >= _RETRY:
            self._tried = time.monotonic()
            self._guarded(self._open)
        parts = []
        while self._port is not None and (data := self._guarded(self._receive)):
            parts.append(data)
            self.trouble = ""
        return b"".join(parts)

    def write(self, data: bytes) -> bool:
        """Send a whole message, and return whether that was possible."""
        return self._port is not None and bool(self._guarded(lambda: self._send(data)))

    def wait(self, seconds: float) -> None:
        """Sleep until something comes, for `seconds` at most."""
        select.select([] if self._port is None else [self._port], [], [], seconds)

    def close(self) -> None:
        """Close it until the next `read`."""
        port, self._port, self._peer = self._port, None, None
        if port is not None:
            with contextlib.suppress(OSError):
                port.close()

    def _guarded(self, action: Any) -> Any:
        try:
            return action()
        except BlockingIOError:
            return None
        except (OSError, ValueError) as error:  # pyserial has the second for a wrong speed
            self.trouble = f"{self.address}: {getattr(error, 'strerror', None) or error}"
            self.close()
            return None

    def _open(self) -> None:
        if self._kind == "serial":
            import serial

            self._port = serial.Serial(self.address, self.baud, timeout=0, write_timeout=0)
            return
        stream = self._kind == "tcp"
        self._port = port = socket.socket(type=socket.SOCK_STREAM if stream else socket.SOCK_DGRAM)
        port.setblocking(False)
        if stream:
            port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._kind == "udpin":
            port.bind(self._place)
        else:
            port.connect(self._place)

    def _receive(self) -> bytes:
        if self._kind == "serial":
            return self._port.read(4096)
        data, peer = self._port.recvfrom(65536)
        if not data and self._kind == "tcp":
            raise OSError(errno.ECONNRESET, "the other side closed the connection")
        self._peer = peer
        return data

    def _send(self, data: bytes) -> bool:
        if self._kind == "udpin":
            return self._peer is not None and self._port.sendto(data, self._peer)
        if self.baud is None:
            return self._port.send(data) == len(data)
        full = self._port.out_waiting > _BACKLOG * self.baud / 10
        full = full or not select.select([], [self._port], [], 0)[1]
        return not full and self._port.write(data) == len(data)


def parse_address(address: str) -> tuple[str, Any]:
    """Return the kind of connection, and its host and port. They are spelled as in pymavlink."""
    if address.startswith("/"):
        return "serial", None
    if (found := _NETWORK.fullmatch(address)) and 0 < int(found[3]) < 65536:
        return "udpin" if found[1] == "udp" else found[1], (found[2], int(found[3]))
    given = f"not '{address}'" if address else "and there is no default"
    raise EqfError(
        "autopilot.address must be a serial device such as /dev/ttyAMA0, or udpin:HOST:PORT, "
        f"udpout:HOST:PORT or tcp:HOST:PORT, {given}"
    )
