"""Which column of a table holds what, by the names in its header."""

from __future__ import annotations

import re
from collections.abc import Sequence

from eqf_ros.errors import EqfError

_AXES = {"east": "x", "e": "x", "north": "y", "n": "y", "up": "z", "u": "z"}
_WHOLE = {  # names without an axis
    "time": r"(.* )?(time ?stamp|time|stamp|(nano)?seconds)( .*)?|t|ts|ns|t ns",
    "id": r"((feature|track|point) ?)?id|index|seq",
    "name": r"(.* )?(file ?name|name|file|path)|image",
    "latitude": r"(.* )?lat(itude)?( deg)?",
    "longitude": r"(.* )?(lon|lng|long|longitude)( deg)?",
    "height": r"(.* )?(height|alt|altitude)( .*)?|h",
    "pressure": r"(.* )?(pressure|press)( .*)?",
    "range": r"(.* )?(?<!min )(?<!max )(range|distance|dist)",
    **{name: name for name in ("u", "v", "u2", "v2")},
}
_VECTORS = {  # what precedes an axis; the first that fits counts
    "other": r"(.* )?(b|bias|bg|ba|bw|cov|covariance)( .*)?",
    "sigma": r"(.* )?(sigma|std|sd)( .*)?",
    "gyro": r"(.* )?(gyr\w*|ang\w*|omega)( .*)?|[wg]( .*)?",
    "accel": r"(.* )?acc\w*( .*)?|a( .*)?",
    "q": r"(.* )?(quat\w*|orientation|rotation)( .*)?|q( .*)?",
    "v": r"(.* )?vel\w*( .*)?|v( .*)?",
    "": r"(.* )?(pos\w*|translation|field|mag\w*)( .*)?|[ptm]( .*)?|",
}


def meaning(name: str) -> str | None:
    """Return one spelling for the many of a column, or None for a name that says nothing."""
    words = re.sub(r"\[.*?\]|\(.*?\)", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()
    words = " ".join(re.findall(r"[a-z0-9]+", words))
    for known, pattern in _WHOLE.items():
        if re.fullmatch(pattern, words):
            return known
    if found := re.fullmatch(r"(.*?) ?(east|north|up|[xyzw]|(?<=[ v])[enu])", words):
        for kind, pattern in _VECTORS.items():
            if re.fullmatch(pattern, found[1]):
                return f"{kind} {_AXES.get(found[2], found[2])}"
    return None


def places(
    header: Sequence[str], layout: Sequence[str], needed: int, name: str
) -> list[int | None]:
    """Return where each column of `layout` is. The first `needed` must be there.

    A column whose name is not found keeps its place, but only if all that are found have kept
    theirs.
    """
    have, want = [*map(meaning, header)], [*map(meaning, layout)]
    if "u" in want and "u" not in have:
        have = [{" x": "u", " y": "v"}.get(each or "", each) for each in have]
    found: list[int | None] = []
    for i, wanted in enumerate(want):
        fitting = [j for j, each in enumerate(have) if each is not None and each == wanted]
        if len(fitting) > 1 and i not in fitting and wanted != "time":
            raise EqfError(f"{name} has {len(fitting)} columns that could be the {layout[i]}")
        found.append(i if i in fitting else next(iter(fitting), None))
    moved = any(place not in (None, i) for i, place in enumerate(found))
    for i, place in enumerate(found):
        if place is None and not moved and i < len(have) and have[i] is None:
            found[i] = i
        elif place is None and i < needed:
            listed = ", ".join(cell.strip()[:30] for cell in header[:20])
            raise EqfError(f"{name} has no column for the {layout[i]}; its header is: {listed}")
    return found
