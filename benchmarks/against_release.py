"""Whether anything has become slower: whole processes on one core, beside a release from the history."""

import argparse
import io
import os
import re
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parent.parent
LAST_RELEASE = "a167020"
README = re.search(r"```python\n(.*?)result =", (ROOT / "README.md").read_text(), re.DOTALL)[1]

CASES = {
    "beam": 'estimate(fq.built_in("beam", terms=586), 1e-6)',
    "slope": 'estimate(fq.built_in("slope", terms=210), 2e-4)',
    "collapse": 'estimate(fq.built_in("slope-stability"), index=1, samples=64)',
    "darcy": 'estimate(fq.built_in("darcy-pipe"), index=2, samples=16)',
    "readme": "estimate(plate, rtol=1e-5)",
    "probability": 'probability(fq.built_in("beam"), below=-0.0279, output="deflection[40]", rtol=0.05)',
    "sensitivity": 'sensitivity(plate, "centre", tol=0.02)',
}


def seconds(source, cache, call):
    script = f"{README if 'plate' in call else 'import fenicsuq as fq'}\nassert fq.{call}.converged"
    places = {"PYTHONPATH": source, "FENICSUQ_CACHE": cache}
    with TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=os.environ | places, check=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--release", default=LAST_RELEASE, help="a commit")
    parser.add_argument("--rounds", type=int, default=2, help="the first fills the caches; the best counts")
    given = parser.parse_args()
    home = ROOT / "build" / "against-release" / given.release
    if not home.exists():
        archive = subprocess.check_output(["git", "archive", given.release], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(home, filter="data")
    versions = (ROOT, home / "our-cache"), (home, home / "its-cache")
    print(f"{'case':16}{'now, s':>10}{'release, s':>12}{'ratio':>7}")
    for name in given.cases:
        rounds = [[seconds(*version, CASES[name]) for version in versions] for _ in range(given.rounds)]
        now, then = map(min, zip(*rounds, strict=True))
        print(f"{name:16}{now:10.1f}{then:12.1f}{then / now:7.2f}", flush=True)


if __name__ == "__main__":
    main()
