"""Text and YAML files, however an editor or a spreadsheet has saved them."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import yaml

from eqf_ros.errors import EqfError

LARGEST_YAML_BYTES = 1_000_000
DEEPEST_YAML = 16
MOST_YAML_VALUES = 20_000


def open_file(path: Path) -> IO[bytes]:
    """Open a file for reading, or say why that is not possible."""
    try:
        return path.open("rb")
    except (OSError, ValueError) as error:
        raise EqfError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def as_text(file: IO[bytes]) -> IO[str]:
    """Decode a seekable file. Any line ending becomes a newline.

    Only numbers and ASCII keys matter in these files, so a legacy code page needs no guessing.
    """
    head = file.read(64)
    file.seek(0)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(head) > 3 and not any(head[1::2]):
        encoding = "utf-16-le"
    elif len(head) > 3 and not any(head[::2]):
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return io.TextIOWrapper(file, encoding, errors="replace")


class _Loader(yaml.SafeLoader):
    """The safe loader, with YAML 1.2's numbers, OpenCV's matrices and no repeated keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    # YAML 1.1 would read 010 as eight.
    return int(node.value) if node.value.isdigit() else loader.construct_yaml_int(node)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.construct_mapping)


def parse_yaml(text: str, name: str) -> Any:
    """Parse YAML safely, within the limits above. `name` is what messages call the text."""
    # OpenCV's first line, `%YAML:1.0`, is not YAML. Pasted text brings no-break spaces.
    text = re.sub(r"(?m)^%YAML[: ].*$", "", text).replace("\xa0", " ").rstrip("\x1a\0")
    text = re.sub(r"(?<=\S)[ \t]+", " ", text)  # PyYAML rejects a tab even inside a line
    try:
        _check_extent(text, name)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise EqfError(f"{name} is not valid YAML{line}: {error.problem}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:
        # The built-in errors come from explicit tags on the wrong text, such as `!!int x`.
        raise EqfError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None


def _check_extent(text: str, name: str) -> None:
    """Count values as if aliases were written out, without building anything."""
    count = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in opened):
                raise EqfError(f"{name} has a value that contains itself")
            count += sizes.get(event.anchor, 1)
        else:
            count += 1
        if len(opened) > DEEPEST_YAML:
            raise EqfError(f"{name} is nested more than {DEEPEST_YAML} deep")
        if count > MOST_YAML_VALUES:
            raise EqfError(f"{name} holds more than {MOST_YAML_VALUES} values")


def read_yaml(file: IO[bytes], name: str) -> dict[Any, Any]:
    """Read and close a YAML file that holds a mapping. An empty file is an empty mapping."""
    with file:
        data = file.read(LARGEST_YAML_BYTES + 1)
    if len(data) > LARGEST_YAML_BYTES:
        raise EqfError(f"{name} is larger than 1 MB, so it is no settings or calibration file")
    content = parse_yaml(as_text(io.BytesIO(data)).read(), name)
    if content is not None and not isinstance(content, dict):
        raise EqfError(f"{name} should hold `key: value` lines")
    return content or {}


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write, such as a full disk, into a message."""
    try:
        yield
    except OSError as error:
        raise EqfError(f"cannot write {path}: {error.strerror or error}") from None


def write_text(text: str, path: Path) -> None:
    """Write a file whole or not at all, so that a full disk cannot spoil an older one."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        try:
            partial.write_text(text, encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_yaml(content: dict[str, Any], path: Path) -> None:
    """Write a YAML file as `write_text` does."""
    write_text(yaml.safe_dump(content, default_flow_style=None, sort_keys=False, width=120), path)
