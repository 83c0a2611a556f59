"""The command's arguments."""

import argparse
import re
from typing import Any, NoReturn

from fenicsuq.errors import InputError
from fenicsuq.estimators.settings import INDEX_SETS, METHODS, POINT_SETS
from fenicsuq.runtime.session import own_version


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        # No abbreviations, since a later flag could make one ambiguous.
        super().__init__(allow_abbrev=False, **options)
        # Lets -1e-3 be a value, as it is from Python 3.13 on.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _whole_numbers(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(word) for word in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 2 or 2,0,1, not {text!r}") from None


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fenicsuq",
        description="Statistics of PDEs with random fields, to a tolerance.",
        epilog="Exit status: 0 done, 1 a failure while running, 2 bad input, 3 short of the tolerance.",
    )
    parser.add_argument("--version", action="version", version=f"fenicsuq {own_version()}")
    commands = parser.add_subparsers(dest="command", required=True)

    run = _model_command(commands, "run", "estimate a model's statistics", "seek the answer on this index")
    _add_tolerance(run)
    _add_sampling(run)
    _add_targets(run)
    run.add_argument("--output", metavar="NAME", help="the one output to estimate (default: all)")
    purpose = "add no part of the estimated bias to the answer"
    run.add_argument(
        "--no-extrapolation", dest="extrapolate", action="store_const", const=False, help=purpose
    )
    _add_run_options(run, "the outputs' band, or the distribution of a single one")
    _add_skipping(run)
    _add_probability(commands)
    _add_sensitivity(commands)

    solve = _model_command(
        commands, "solve", "solve once, with all inputs 0", "the index (default: the finest)"
    )
    solve.add_argument("--sample", type=int, metavar="N", help="replay this sample of a run instead")
    solve.add_argument(
        "--partner", type=_whole_numbers, metavar="I[,J..]", help="that sample's coarser index"
    )
    _add_sampling(solve)

    check = _model_command(commands, "check", "try a new model in a short pilot", "the pilot's finest index")
    _add_tolerance(check)
    check.add_argument("--samples", type=int, metavar="N", help="samples on each index (default: 64)")
    check.add_argument("--seed", type=int, metavar="N")

    report = commands.add_parser("report", help="write the result in a store as an HTML page")
    report.add_argument("store", metavar="STORE")
    report.add_argument("-o", "--output", metavar="FILE.html", help="default: the store's name with .html")
    report.add_argument("--samples", metavar="FILE", help="also write the samples, as .csv or .npz")
    report.add_argument("--levels", metavar="FILE", help="also write the table of levels, as .csv or .npz")

    commands.add_parser("models", help="list the built-in models and their parameters")
    return parser


def _model_command(commands: Any, name: str, purpose: str, index: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
    command.add_argument(
        "model", metavar="MODEL", help="a name from `fenicsuq models`, or path/to/file.py[:name]"
    )
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="set a parameter; repeatable"
    )
    command.add_argument("--index", type=_whole_numbers, metavar="I[,J..]", help=index)
    command.add_argument("--json", action="store_true", help="print one JSON object")
    return command


def _add_tolerance(command: argparse.ArgumentParser) -> None:
    command.add_argument("--tol", type=float, metavar="X", help="the root mean square error allowed")
    command.add_argument("--rtol", type=float, metavar="X", help="the same, relative to each output")
    _add_ranks(command)


def _add_ranks(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-n", dest="ranks", type=int, metavar="N", help="start the matching mpirun with N ranks"
    )


def _add_sampling(command: argparse.ArgumentParser) -> None:
    command.add_argument("--method", metavar="M", help=", ".join(METHODS))
    command.add_argument("--points", metavar="P", help=", ".join(POINT_SETS))
    command.add_argument("--generating-vector", metavar="FILE", help="your own, for lattice or tent points")
    command.add_argument("--shifts", type=int, metavar="N", help="random shifts of a QMC rule (default: 16)")
    command.add_argument("--seed", type=int, metavar="N", help="default: 0")


def _add_targets(run: argparse.ArgumentParser) -> None:
    add = run.add_argument
    add("--samples", type=int, metavar="N", help="a fixed number of samples, in place of a tolerance")
    add("--target", metavar="T", help="aim the tolerance at mean (default), std or exceedance=LIMIT")
    add("--target-output", metavar="NAME", help="the one output that std or exceedance is aimed at")


def _add_skipping(command: argparse.ArgumentParser) -> None:
    purpose = "count and leave out samples that fail (a source of bias)"
    command.add_argument("--skip-failures", action="store_true", help=purpose)


def _add_run_options(run: argparse.ArgumentParser, plot: str) -> None:
    add = run.add_argument
    add("--store", metavar="FILE", help="keep every sample here; the same command resumes")
    add("--plot", metavar="FILE", help=f"draw {plot}")
    add("--report", metavar="FILE.html", help="write the result as an HTML page")
    add("--index-set", metavar="SHAPE", help=", ".join(INDEX_SETS))
    purpose = "do not subtract the outputs' quadratic term"
    add("--no-control-variate", dest="control_variate", action="store_const", const=False, help=purpose)
    add("--growth", type=float, metavar="X", help="the factor by which a QMC rule grows (default: 1.2)")
    add("--warmup", type=int, metavar="N", help="the first samples on each index")
    add("--cost", choices=["measured"], help="allocate by the clock, not by the cost model")
    add("--max-seconds", type=float, metavar="X", help="stop then, with the estimate so far")
    add("--max-samples", type=int, metavar="N", help="take no more than this in all")
    add(
        "--ranks-per-sample",
        type=_whole_numbers,
        metavar="N[,N..]",
        help="ranks that share a sample, by level",
    )
    add("--quiet", action="store_true", help="show no progress")


def _analysis_command(
    commands: Any, name: str, purpose: str, plot: str, fields: str
) -> argparse.ArgumentParser:
    command = _model_command(commands, name, purpose, "seek the answer on this index")
    command.add_argument("--output", metavar="NAME", help="the output to analyse, if the model has several")
    command.add_argument("--fields", metavar="FILE.vtu", help=f"write {fields} for ParaView")
    _add_ranks(command)
    _add_sampling(command)
    _add_run_options(command, plot)
    return command


def _add_probability(commands: Any) -> None:
    failure = "the most likely failure"
    command = _analysis_command(commands, "probability", "estimate a small probability", failure, failure)
    question, add = command.add_mutually_exclusive_group(required=True), command.add_argument
    for side in ("above", "below"):
        question.add_argument(f"--{side}", type=float, metavar="X", help=f"failure is an output {side} X")
    for side in ("above", "below"):
        purpose = f"seek the limit that the output is {side} with probability P"
        question.add_argument(f"--{side}-with", type=float, metavar="P", help=purpose)
    add(
        "--rtol",
        type=float,
        metavar="X",
        help="the error allowed, relative to the probability (default: 0.1)",
    )
    add("--tol", type=float, metavar="X", help="the absolute error allowed")
    add("--count-failed-solves", action="store_true", help="a solve that fails is a failure of the structure")


def _add_sensitivity(commands: Any) -> None:
    purpose, maps = "share out an output's variance among the inputs", "the maps of correlation"
    command = _analysis_command(commands, "sensitivity", purpose, "the indices as a bar chart", maps)
    add = command.add_argument
    add("--tol", type=float, metavar="X", help="the error allowed on every index (default: 0.01)")
    add("--rtol", type=float, metavar="X", help="an error that will also do, relative to each index")
    members = (
        "fields, parameters or columns that count as one input, as in soil=c,phi or load=0-3; repeatable"
    )
    add("--group", action="append", default=[], metavar="NAME=A[,B..]", help=members)
    add("--no-maps", action="store_true", help="leave out the maps of where each field matters")
    _add_skipping(command)
