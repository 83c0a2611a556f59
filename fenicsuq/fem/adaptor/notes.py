"""What a result must say about the parts of a UFL model that its error does not cover."""

from collections.abc import Iterator

from fenicsuq.fem.adaptor.checks import unused_inputs
from fenicsuq.fem.adaptor.setups import SetUps
from fenicsuq.fem.expressions.terminals import terminals_in
from fenicsuq.notes import Note, prefixed, remark, warning
from fenicsuq.sampling.inputs import Inputs, NormalInputs, TruncatedNormalInputs


def model_notes(set_ups: SetUps, inputs: Inputs) -> Iterator[Note | str]:
    indices, fields = set_ups.indices, set_ups.fields
    meshes = dict.fromkeys(size.base for size in indices.levels.sizes.values())
    faults = dict.fromkeys(fault for mesh in meshes for fault in mesh.faults)
    yield from (warning("mesh-fault", "{fault}", fault=fault) for fault in faults)
    yield from dict.fromkeys(note for mesh in meshes for note in mesh.notes)
    yield from indices.levels.notes
    for field in fields.values():
        if field.places:
            yield from (prefixed(f"Field {field.label}: ", note) for note in field.bound.notes())
    if fields and not isinstance(inputs, NormalInputs):
        if isinstance(inputs, TruncatedNormalInputs):
            law = f"normal but truncated at {inputs.bound:g}"
        else:
            law = f"uniform from {inputs.low:g} to {inputs.high:g}"
        sentence = (
            "The inputs are {law}. The marginals assume standard normal inputs, so their stated "
            "distributions, means and standard deviations no longer hold."
        )
        yield warning("other-inputs", sentence, law=law)
    has_field = not all(field.outline.is_scalar for field in fields.values())
    if has_field and indices.size(indices.zero).evaluation == "midpoint" and "mesh" not in indices.directions:
        yield warning(
            "unrefined-fields",
            "The fields have one value for each cell on every level, and the error does not cover that; "
            'evaluation="quadrature" would refine them with the degree.',
        )
    chain, level = set_ups.coarsest.chain, set_ups.coarsest.level
    steps = indices.size(indices.last).load_steps or max(stage.default_steps or 0 for stage in chain)
    if steps and set_ups.output_names and not set_ups.uses_load_steps:
        sentence = (
            "load_steps has no effect: this problem takes no steps, and does not read level.load_steps."
        )
        yield remark("no-effect", sentence)
    elif steps and not indices.refines_load_steps():
        sentence = (
            "The error does not cover that of taking {steps[0]} load or time steps; a list, such as "
            "load_steps=[{steps}], would make them a direction."
        )
        yield warning("unrefined-steps", sentence, steps=(steps, 2 * steps, 4 * steps))
    if not set_ups.coarsest.runs_code() and (unused := unused_inputs(set_ups.coarsest)):
        sentence = "The problem does not hold {names}, so that has no effect on its outputs."
        yield remark("unused-inputs", sentence, names=unused)
    if set_ups.route == "general" and not indices.levels.has_routes:
        yield remark(
            "no-effect", 'route="general" has no effect: agglomerated levels always use stored matrices.'
        )
    holds_time = level.time in set(terminals_in(set_ups.coarsest.whole_content())) or level.timed_code
    if holds_time and not (level.is_live or any(stage.is_transient for stage in chain)):
        yield remark("no-effect", "level.time is zero throughout, since the model has no TransientProblem.")
    if any(stage.has_own_outputs for stage in chain[:-1]):
        yield remark(
            "no-effect", "The outputs of an earlier stage are left out; state them in the last problem."
        )
