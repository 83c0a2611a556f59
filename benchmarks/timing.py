"""What the whole-run benchmarks share."""

import json
import subprocess
import sys
import time


def run_command(*arguments):
    """The wall time of `fenicsuq run` as a whole process, and what it printed."""
    command = [sys.executable, "-m", "fenicsuq", "run", *map(str, arguments), "--json", "--quiet"]
    started = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode not in (0, 3):
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - started, json.loads(done.stdout)
