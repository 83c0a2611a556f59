"""The heat exchanger to the tightest tolerance of its paper: the whole command on two ranks."""

import argparse

from timing import run_command

PAPER_SECONDS, TARGET_SECONDS = 233_458, 300

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", help="as its paper has it; by default the toolkit chooses")
method = parser.parse_args().method
plain = ["--no-extrapolation", "--points", "lattice" if "qmc" in str(method) else "random"]

seconds, result = run_command(
    "heat-exchanger", "--rtol", 1.7e-3, *(["--method", method, *plain] if method else []), "-n", 2
)
assert result["converged"], "the run fell short of its tolerance"

print("rtol 1.7e-3         mean   rmse indices  seconds  target    paper   ratio")
answer = f"{result['mean'][0]:8.2f}{result['rmse'][0]:7.3f}{len(result['indices']):8}"
name = method or "default"
print(f"{name:16}{answer}{seconds:9.1f}{TARGET_SECONDS:8}{PAPER_SECONDS:9}{PAPER_SECONDS / seconds:8.0f}")
print("The paper's time is for adaptive MIMC on its own geometry and hardware.")
