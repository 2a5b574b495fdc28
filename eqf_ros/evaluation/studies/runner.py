"""Running a study: its cases spread over processes, each kept as it ends, then a table and a plot.

A study's module has:

    RUNS        the dissertation's count
    cases       (runs, inputs) -> the arguments of each case, as JSON values, with its `run`
    trial       (seed, **arguments) -> that case's figures, as a dictionary of numbers and arrays
    summarise   (a list of arguments | figures) -> the table's rows, and the plot
"""

from __future__ import annotations

import contextlib
import csv
import hashlib
import importlib
import io
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from tqdm import tqdm

from eqf_ros.errors import EqfError
from eqf_ros.evaluation.plots import png
from eqf_ros.text import write_text, writing

Case = dict[str, Any]
Table = list[dict[str, Any]]


def run_study(
    name: str,
    folder: Path,
    runs: int | None = None,
    seed: int = 0,
    inputs: Sequence[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
) -> str:
    """Run the cases that `folder` does not hold yet, write the results, and return the table."""
    study = _module(name)
    for given in inputs:
        if not Path(given).exists():
            raise EqfError(f"cannot read {given}: No such file or directory")
    cases = study.cases(runs or study.RUNS, [str(Path(given).resolve()) for given in inputs])
    with writing(folder):
        (folder / "cases").mkdir(parents=True, exist_ok=True)
    files = [folder / "cases" / f"{name}-{_digest([seed, case])}.json" for case in cases]
    results = {index: _kept(file) for index, file in enumerate(files)}
    tasks = [(name, index, seed, cases[index]) for index, kept in results.items() if kept is None]
    done = _on_cluster(tasks, scheduler) if scheduler else _on_cores(tasks, jobs)
    for index, text in tqdm(done, name, len(cases), initial=len(cases) - len(tasks), disable=None):
        write_text(text, files[index])
        results[index] = json.loads(text)

    rows, figure = study.summarise([case | (results[i] or {}) for i, case in enumerate(cases)])
    cells = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    lines.insert(1, "|---" * len(cells[0]) + "|")
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(cells)
    write_text(table.getvalue(), folder / f"{name}.csv")
    write_text("\n".join(lines) + "\n", folder / f"{name}.md")
    with writing(folder):
        (folder / f"{name}.png").write_bytes(png(figure))
    return "\n".join(lines)


def grouped(results: Sequence[Case], *keys: str) -> dict[tuple[Any, ...], list[Case]]:
    """Return the results by their values of `keys`, in the order in which those first appear."""
    groups: dict[tuple[Any, ...], list[Case]] = {}
    for result in results:
        groups.setdefault(tuple(result[key] for key in keys), []).append(result)
    return groups


def stacked(results: Sequence[Case], key: str) -> np.ndarray:
    """Return one series of every result (runs, n, ...), cut to the shortest."""
    shortest = min(len(result[key]) for result in results)
    return np.array([result[key][:shortest] for result in results])


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{name.replace('-', '_')}")


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _kept(file: Path) -> Case | None:
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads(file.read_text()))
    return None


def _cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _work(task: tuple[str, int, int, Case]) -> tuple[int, str]:
    name, index, seed, case = task
    arguments = dict(case)
    figures = _module(name).trial(100_000 * seed + arguments.pop("run"), **arguments)
    return index, json.dumps(figures, default=lambda array: array.tolist())


def _on_cores(tasks: list[Any], jobs: int | None) -> Iterator[tuple[int, str]]:
    from joblib import Parallel, cpu_count, delayed

    pool = Parallel(max(min(jobs or cpu_count(), len(tasks)), 1), return_as="generator_unordered")
    yield from pool(delayed(_work)(task) for task in tasks)


def _on_cluster(tasks: list[Any], address: str) -> Iterator[tuple[int, str]]:
    """The workers need this package, and any input under the same path. They write no files."""
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise EqfError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        for future in as_completed(client.map(_work, tasks, pure=False)):
            yield future.result()
