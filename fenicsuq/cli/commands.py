"""One function for each subcommand. Each returns the exit status."""

import inspect
import re
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

import fenicsuq as fq
from fenicsuq import api
from fenicsuq import models as registry
from fenicsuq.cli.model_source import load_model
from fenicsuq.cli.shared import (
    DONE,
    SHORT,
    common_record,
    given_options,
    model_output_aside,
    require_outputs,
    run_options,
    sampling_options,
    save_picture,
    show,
)
from fenicsuq.errors import InputError, SampleError, require_choice
from fenicsuq.estimators.settings import choose_index
from fenicsuq.estimators.targets import Exceedance, StandardDeviation, Target
from fenicsuq.handle import behind
from fenicsuq.model import output_names, simulator_of
from fenicsuq.notes import places
from fenicsuq.report.text import TextTable, index_text
from fenicsuq.result import Result
from fenicsuq.runtime.launch import is_first_rank

_DEFAULT_TOLERANCE = {"rtol": 1e-2}


def run(options: Namespace) -> int:
    require_outputs(options)
    given = run_options(options) | given_options(options, "samples skip_failures extrapolate")
    if not given.keys() & {"tol", "rtol", "samples"}:
        given |= registry.DEFAULT_TOLERANCES.get(options.model, _DEFAULT_TOLERANCE)
    target = _target(options)
    with model_output_aside():
        result = api.estimate(load_model(options.model, options.set), target=target, **given)
    show(options, _run_record(result), result)
    if options.plot and result.indices and is_first_rank():
        save_picture(
            result.plot_band() if len(result.outputs) > 1 else result.plot_distribution(), options.plot
        )
    if options.report and is_first_rank():
        result.write_report(options.report)
        print(f"Wrote {options.report}", file=sys.stderr)
    return DONE if result.converged else SHORT


def _run_record(result: Result) -> dict[str, object]:
    record = common_record(result) | {"outputs": result.outputs}
    record |= {
        name: np.atleast_1d(getattr(result, name)) for name in ("value", "error", "mean", "rmse", "bias")
    }
    record["rates"] = result.rates._asdict()
    if (found := behind(result)).run.settings.target and result.indices:
        record["target"] = {"value": found.target.value, "error": found.target.rmse}
    record["indices"] = [
        {name: getattr(row, name) for name in ("index", "samples", "failed", "seconds", "dofs")}
        | {name: np.atleast_1d(getattr(row, name)) for name in ("mean", "variance")}
        for row in result.indices
    ]
    return record


def solve(options: Namespace) -> int:
    with model_output_aside():
        model = load_model(options.model, options.set)
        index = choose_index(options.index or model.max_index, model.max_index)
        if options.sample is None:
            solved = {index: np.array(list(api.solve(model, index).values()))}
        else:
            solved = api.replay(
                model, index, options.sample, partner=options.partner, **sampling_options(options)
            )
        simulator = simulator_of(model)
        names, dofs = output_names(simulator.output_names(), len(solved[index])), simulator.dofs(index)
    rows = [[name, *(f"{values[i]:.10g}" for values in solved.values())] for i, name in enumerate(names)]
    caption = model.name + (f", {dofs:,} unknowns" if dofs else "")
    table = TextTable(caption, ["output", *(f"index {index_text(member)}" for member in solved)], rows)
    show(options, {"outputs": names, "values": solved[index], "dofs": dofs}, table)
    if broken := [member for member, values in solved.items() if not np.isfinite(values).all()]:
        raise SampleError(
            f"the solve on {places(broken[:1])} failed: its outputs are not all finite", broken[0]
        )
    return DONE


def check(options: Namespace) -> int:
    with model_output_aside():
        found = api.check(
            load_model(options.model, options.set), **given_options(options, "tol rtol samples index seed")
        )
    indices = [
        {"index": row.index, "kurtosis": np.max(row.kurtosis), "consistency": found.consistency[row.index]}
        for row in found.pilot.indices
    ]
    record = {"problems": found.problems, "seconds": found.seconds, "rates": found.pilot.rates._asdict()}
    truncation = {
        name: {"value": np.atleast_1d(value), "error": np.atleast_1d(error)}
        for name, (value, error) in found.truncation.items()
    }
    show(options, {**record, "indices": indices, "truncation": truncation}, found)
    return DONE


def report(options: Namespace) -> int:
    if not is_first_rank():
        return DONE
    result = fq.load(options.store)
    page = options.output or Path(options.store).with_suffix(".html")
    files = [(page, result.write_report)]
    if isinstance(result, Result):
        files += [(options.samples, result.write_samples), (options.levels, result.write_levels)]
    elif options.samples or options.levels:
        raise InputError(f"{options.store} holds an analysis; --samples and --levels export only a plain run")
    for path, write in files:
        if path and Path(path).exists() and Path(path).samefile(options.store):
            raise InputError(f"{path} is the store itself; choose another name")
        if path:
            write(path)
            print(f"Wrote {path}")
    return DONE


def models(options: Namespace) -> int:
    for name, tolerance in registry.DEFAULT_TOLERANCES.items() if is_first_rank() else ():
        function = registry.builder(name)
        summary, _, rest = (inspect.getdoc(function) or "").partition("\n")
        described = re.findall(
            r"^\s*([\w, ]+): (.*(?:\n {8,}.*)*)", rest.partition("Parameters:")[2], re.MULTILINE
        )
        meanings = {
            key.strip(): " ".join(text.split()) for keys, text in described for key in keys.split(",")
        }
        print(f"{name}: {summary}")
        for key, parameter in inspect.signature(function).parameters.items():
            default = "" if parameter.default is None else f"={registry.as_flag(parameter.default)}"
            print(f"  {key + default:<26} {meanings.get(key, '')}".rstrip())
        print(
            "  By default it runs to",
            *(f"--{kind} {size:g}." for kind, size in tolerance.items()),
            end="\n\n",
        )
    return DONE


def _target(options: Namespace) -> Target | None:
    kind, _, limit = (options.target or "mean").partition("=")
    require_choice("target", kind, ["mean", "std", "exceedance"])
    if kind == "mean" and options.target_output:
        raise InputError("--target-output goes with --target std or --target exceedance=LIMIT")
    if kind != "exceedance":
        return StandardDeviation(options.target_output) if kind == "std" else None
    try:
        return Exceedance(float(limit), options.target_output)
    except ValueError:
        raise InputError(f"--target exceedance=LIMIT needs a finite number, not {limit!r}") from None
