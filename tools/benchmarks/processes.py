"""Fresh processes, which run another version, or measure time and memory apart from the benchmark's.

This module imports neither NumPy nor mwslc_tf, so that a new process can choose its threads and its version first.
"""

import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def fresh_process(checkout: Path | None = None) -> ProcessPoolExecutor:
    """Return a new process with one BLAS thread. Given a checkout, it imports mwslc_tf from there."""
    if checkout is not None and not (checkout / "mwslc_tf").is_dir():
        sys.exit(f"error: {checkout} holds no mwslc_tf; give the root folder of a checkout")
    return ProcessPoolExecutor(1, get_context("spawn"), _prepare, (checkout,))


def _prepare(checkout: Path | None) -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if checkout is not None:
        sys.path.insert(0, str(checkout.resolve()))


def memory_mb(field: str = "VmHWM", process: str = "self") -> float:
    """Return this process's peak resident memory in MB. Linux also has "VmRSS" for the current one, and other ids."""
    status = Path("/proc", process, "status")
    if status.exists():  # On Linux, getrusage would include the parent's memory.
        return int(status.read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
