"""What a process has used."""

import re
import resource
import sys
from pathlib import Path


def peak_memory_mb() -> float:
    """This process's largest resident size. On Linux, `getrusage` would include that of the parent."""
    status = Path("/proc/self/status")
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(match[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
