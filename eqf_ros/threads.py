"""Keep the numerical libraries on one thread. At these sizes their own threads only burn CPU."""

import os


def use_one_thread() -> None:
    """Takes effect for the libraries that are not imported yet, and for child processes."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    os.environ.setdefault("OPENCV_LOG_LEVEL", "OFF")  # unreadable images are reported once, by us
    import cv2

    cv2.setNumThreads(1)
