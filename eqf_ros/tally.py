"""Warnings that count, so that a fault which recurs takes one sentence."""

from __future__ import annotations

import threading


class Tally:
    """Keeps one sentence per kind of fault in `warnings`, and rewrites it as its count grows."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._kinds: dict[str, tuple[str, int, dict[str, object]]] = {}
        self._lock = threading.Lock()  # images are decoded on another thread

    def add(self, template: str, n: int = 1, **details: object) -> None:
        """Count `n` more. `{n}` in the template is the total; details keep their first value."""
        if not n:
            return
        with self._lock:
            old, total, details = self._kinds.get(template, ("", 0, details))
            new = template.format(n=total + n, **details)
            self._kinds[template] = (new, total + n, details)
            if old in self._warnings:
                self._warnings[self._warnings.index(old)] = new
            else:
                self._warnings.append(new)

    def __reduce__(self) -> tuple[type[Tally], tuple[list[str]]]:
        return Tally, (self._warnings,)  # a lock cannot be sent to a worker process
