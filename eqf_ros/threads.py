"""How the cores are used: by stages that run beside each other, and not within the libraries."""

import contextlib
import ctypes
import itertools
import os
import queue
import threading
from collections.abc import Generator, Iterator
from typing import Any

_BATCH = 24  # items that are handed over at once, for each handover costs a switch of threads
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of mallopt


def use_one_thread() -> None:
    """Call before NumPy is imported. At these sizes, threads of BLAS and OpenCV only burn CPU."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    os.environ.setdefault("OPENCV_LOG_LEVEL", "OFF")  # unreadable images are reported once, by us
    import cv2

    cv2.setNumThreads(1)
    _keep_memory()


def _keep_memory() -> None:
    """glibc gives each freed image back to the system, and then pays a fault for every page."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        for option, size in ((_TRIM_THRESHOLD, 16 << 20), (_MMAP_THRESHOLD, 4 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def ahead(items: Iterator[Any]) -> Generator[Any, None, None]:
    """Yield the items while another thread makes the next ones. Its errors are raised here."""
    batches: queue.Queue[tuple[list[Any], BaseException | None]] = queue.Queue(2)
    stop = threading.Event()

    def produce() -> None:
        batch: list[Any] = []
        try:
            while not stop.is_set():
                batch.append(next(items))
                if len(batch) == _BATCH:
                    batches.put((batch, None))
                    batch = []
        except BaseException as end:
            batches.put((batch, end))

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        end = None
        while end is None:
            batch, end = batches.get()
            yield from batch
        if not isinstance(end, StopIteration):
            raise end
    finally:
        stop.set()
        while thread.is_alive():
            with contextlib.suppress(queue.Empty):
                batches.get(timeout=0.01)


def in_turns(items: Iterator[Any]) -> Iterator[Any]:
    """Yield the items once several are made, so that two stages keep their caches longer."""
    while True:
        batch: list[Any] = []
        try:
            batch.extend(itertools.islice(items, _BATCH))
        except Exception:
            yield from batch
            raise
        if not batch:
            return
        yield from batch
