"""`stopwatch.py COMMAND...` prints the command's seconds, CPU seconds and peak megabytes.

A child's peak memory starts from its parent's, so this is a process of its own, and imports nothing heavy.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil


def peak_with_workers(pid: int) -> float:
    """The megabytes of a process and its children together, sampled until it ends."""
    peak = 0
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        while process.is_running():
            with suppress(psutil.Error):  # a worker may end meanwhile
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            time.sleep(0.5)
    return peak / 1e6


if __name__ == "__main__":
    started = time.perf_counter()
    child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
    with ThreadPoolExecutor(1) as watcher:
        together = watcher.submit(peak_with_workers, child.pid)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit(1)
    alone = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(seconds, usage.ru_utime + usage.ru_stime, max(alone, together.result()))
