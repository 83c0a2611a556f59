"""The subcommands `probability` and `sensitivity`."""

import re
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence

import fenicsuq as fq
from fenicsuq.cli import shared
from fenicsuq.cli.model_source import load_model
from fenicsuq.errors import InputError
from fenicsuq.model import Model, simulator_of
from fenicsuq.runtime.launch import is_first_rank

_MOST_COLUMNS = 10**8  # no model has more inputs


def probability(options: Namespace) -> int:
    given = shared.given_options(options, "above below above_with below_with count_failed_solves")
    if options.tol is not None and options.rtol is None:
        given["rtol"] = None
    model, result = _analyse(options, fq.probability, given)
    record = {name: getattr(result, name) for name in ("reliability_index", "form")}
    record |= {"limit": vars(result.limit), "method": result.method, "modes": result.modes}
    return _finish(options, model, result, record, has_answer=result.method != "none")


def sensitivity(options: Namespace) -> int:
    if options.fields and options.no_maps:
        raise InputError("--fields writes the maps; leave out --no-maps")
    given = shared.given_options(options, "skip_failures")
    given |= {"groups": _groups(options.group), "maps": not options.no_maps}
    model, result = _analyse(options, fq.sensitivity, given)
    kinds = {"first": result.first, "total": result.total}
    record = {kind: {name: vars(index) for name, index in found.items()} for kind, found in kinds.items()}
    return _finish(options, model, result, record, has_answer=next(iter(result.first.values())).value >= 0)


def _groups(assignments: Sequence[str]) -> dict[str, list[int | str]] | None:
    groups: dict[str, list[int | str]] = {}
    for assignment in assignments:
        name, _, members = (part.strip() for part in assignment.partition("="))
        if not (name and members) or name in groups:
            raise InputError(
                f"--group takes a new NAME=MEMBERS, as in soil=c,phi or load=0-3, not {assignment!r}"
            )
        groups[name] = []
        for member in map(str.strip, members.split(",")):
            if not (span := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", member)):
                groups[name].append(member)
            elif int(span[1]) <= (last := int(span[2] or span[1])) < _MOST_COLUMNS:
                groups[name] += range(int(span[1]), last + 1)
            else:
                raise InputError(f"--group {name}: {member} is no range of the model's columns")
    return groups or None


def _analyse[R](
    options: Namespace, analysis: Callable[..., R], given: Mapping[str, object]
) -> tuple[Model, R]:
    shared.require_outputs(options, options.fields)
    common = shared.run_options(options)
    with shared.model_output_aside():
        model = load_model(options.model, options.set)
        if options.fields and not simulator_of(model).input_groups(model.max_index):
            raise InputError(f"--fields needs a model made by ufl_model; {model.name!r} has no mesh to write")
        return model, analysis(model, **common, **given)


def _finish(
    options: Namespace,
    model: Model,
    result: fq.Probability | fq.Sensitivity,
    record: Mapping[str, object],
    *,
    has_answer: bool,
) -> int:
    shared.show(options, {**shared.common_record(result), "output": result.output, **record}, result)
    written = fq.write_fields(options.fields, model, result) if options.fields and has_answer else []
    if is_first_rank():
        if options.plot and has_answer:
            shared.save_picture(result.plot(), options.plot)
        if options.report:
            result.write_report(options.report)
        for path in filter(None, [*written, options.report]):
            print(f"Wrote {path}", file=sys.stderr)
        if (options.plot or options.fields) and not has_answer:
            print("fenicsuq: warning: there is no picture to write", file=sys.stderr)
    return shared.DONE if result.converged else shared.SHORT
