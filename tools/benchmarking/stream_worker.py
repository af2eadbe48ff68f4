"""Time any version's stream on Linux. Each line on standard input says how many more pushes to make.

Arguments: AUDIO.npy ARRAY MODEL SAMPLES_PER_PUSH. At the end of its input it prints its results as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mwslc_tf import Stream


def main(audio_file: str, array: str, model: str, step: int) -> None:
    audio, stream, times_s, speakers = np.load(audio_file), Stream(array, model=model), list[float](), 0
    with threadpool_limits(1):
        for line in sys.stdin:
            for _ in range(int(line)):
                start, started = len(times_s) * step % len(audio), time.process_time()
                blocks = stream.push(audio[start : start + step])
                times_s.append(time.process_time() - started)
                speakers = len(blocks[-1].speakers) if blocks else speakers
            print(flush=True)
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's memory from before the exec
    peak_mb = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    print(json.dumps({"times_s": times_s, "speakers": speakers, "peak_mb": peak_mb}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
