"""What the studies share in drawing. No display is needed."""

from __future__ import annotations

import gc
import io
from typing import Any

from matplotlib.figure import Figure

AXIS_COLOURS = ("#d55e00", "#009e73", "#0072b2", "#cc79a7")


def panels(rows: int, columns: int, height: float = 2.3) -> tuple[Figure, list[Any]]:
    """Return a figure and its axes, row by row."""
    figure = Figure(figsize=(11, 0.4 + height * rows), dpi=90, constrained_layout=True)
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def png(figure: Figure) -> bytes:
    """Return the figure as an image file, and empty it."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    figure.clear()
    gc.collect()  # a figure is full of cycles, and a study's would otherwise all be held at once
    return buffer.getvalue()
