"""Measuring a heliobeam command as a user would meet it: in a process of its own."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

# A child's peak memory counts its parent's at the fork, so a small process in between starts it. The peaks of
# the command's own children are added, where /proc tells them.
_BETWEEN = """
import contextlib, json, pathlib, re, resource, subprocess, sys, time
start, peaks = time.perf_counter(), {}
command = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
while command.poll() is None:
    with contextlib.suppress(OSError, TypeError):
        children = pathlib.Path(f"/proc/{command.pid}/task/{command.pid}/children").read_text().split()
        for pid in [command.pid, *children]:
            status = pathlib.Path(f"/proc/{pid}/status").read_text()
            peaks[pid] = int(re.search("VmHWM:(.*)kB", status)[1])
    time.sleep(0.02)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = max(usage.ru_maxrss, sum(peaks.values()))
print(json.dumps([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak]))
sys.exit(command.returncode)
"""


class Cost(NamedTuple):
    wall: float  # seconds
    cpu: float
    peak: int  # resident bytes


def cost(*words: object, **environment: str) -> Cost:
    command = [sys.executable, "-c", _BETWEEN, sys.executable, "-m", "heliobeam", *map(str, words), "--quiet"]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | environment)
    wall, cpu, peak = json.loads(done.stdout)
    return Cost(wall, cpu, peak * (1 if sys.platform == "darwin" else 1024))
