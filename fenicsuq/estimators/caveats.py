"""The notes that a run's own samples give rise to."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.divergence import FITTED_DIFFERENCES, diverges
from fenicsuq.estimators.estimator import Estimator, assess_target
from fenicsuq.estimators.moments import RunningMoments
from fenicsuq.estimators.run import Run
from fenicsuq.estimators.samples import Samples, TermSamples
from fenicsuq.estimators.settings import DEFAULT_SHIFTS
from fenicsuq.estimators.targets import Exceedance
from fenicsuq.estimators.terms import Term
from fenicsuq.model import Index
from fenicsuq.notes import Note, remark, warning

_HEAVY_TAILS = 100
"""The kurtosis above which a variance from few samples is not to be trusted."""

_RARE = 1e-3
"""The probability below which `probability` is the cheaper way."""

_MOST_GAIN = 1000
"""The shifts tell a gain to one digit. A far larger one says only that the output is all but quadratic."""

_MOST_NAMES = 5

_NEEDS = {
    "shifts": "QMC points",
    "growth": 'points="lattice" or "sobol", since rules of higher order always double',
    "control_variate": f"tent points and at least {DEFAULT_SHIFTS} shifts",
}


def caveats(run: Run, estimator: Estimator) -> Iterator[Note]:
    yield from _about_samples(run, estimator.samples, estimator.mean)
    yield from _about_levels(run, estimator.mean)
    yield from _about_the_method(run, estimator.mean)
    yield from _about_the_control(run, estimator.samples, estimator.mean)


def _where(run: Run, terms: Iterable[Term]) -> list[Index]:
    return [run.model.label(term.finest) for term in terms]


def _about_samples(run: Run, samples: Samples, mean: Assessment) -> Iterator[Note]:
    if lossy := sorted(t for t, held in samples.items() if held.seen > samples.usable(t) and not t.is_probe):
        counts = ", ".join(f"{{failed[{n}]}} of {{taken[{n}]}} on {{where[{n}]}}" for n in range(len(lossy)))
        yield warning(
            "skipped-samples",
            f"Failed samples were skipped ({counts}): a source of bias that the error does not cover.",
            failed=[samples[term].seen - samples.usable(term) for term in lossy],
            taken=[samples[term].seen for term in lossy],
            where=_where(run, lossy),
        )
    if not mean.variance.any():
        text = "No output varied in {count:,} samples; a rarer event goes unseen."
        yield warning("no-variation", text, count=samples[mean.summands[0]].seen)
    if idle := _idle_outputs(run, [samples[term].finest for term in mean.summands]):
        yield warning(
            "constant-outputs",
            "These outputs never varied from sample to sample: {outputs}. If they should vary, "
            "see that they are computed from each sample's solution, and not from a copy made before it.",
            outputs=idle,
        )
    if _is_too_rare(run):
        yield warning(
            "rare-event",
            "So rare an event is hardly seen by these samples. fenicsuq.probability, or the command "
            "`fenicsuq probability`, finds it with far fewer.",
        )
    if heavy := [term for term in mean.summands if _has_heavy_tails(samples[term])]:
        yield warning(
            "heavy-tails",
            "The error is less certain: a few samples hold most variance on {where}. "
            "Rarer and larger values may have gone unseen; a tighter tolerance would show them.",
            where=_where(run, heavy),
        )


def _about_levels(run: Run, mean: Assessment) -> Iterator[Note]:
    if growing := _growing_outputs(run, mean):
        yield warning(
            "no-limit",
            "These outputs grow from level to level, with no sign of a limit: {outputs}. A peak does so "
            "without bound at a re-entrant corner, a point load or the end of a support; then round the "
            "corner, take the peak on a group away from it, or average over a small area.",
            outputs=growing[:_MOST_NAMES],
        )
    if unresolved := list(itertools.compress(run.outputs, mean.is_unresolved)):
        yield warning(
            "unresolved",
            "The differences between levels do not shrink yet, or vary as much as the output, for {outputs}. "
            "The bias is then a guess: the levels may be too coarse to resolve the problem, or may not use "
            "the inputs in the same way.",
            outputs=unresolved[:_MOST_NAMES],
        )
    if not any(run.model.max_index):
        yield remark(
            "single-level", "The model has a single level, so the error covers no discretisation bias."
        )
    elif run.settings.index is not None:
        beyond = mean.discretisation.size.max()
        size = " (about {bias:.1e})" if 0 < beyond < np.inf and not run.model.finest_is_target else ""
        text = f"The answer is that of {{where}}; its bias{size} is not in the error."
        yield remark("fixed-index", text, where=[run.model.label(run.settings.index)], bias=beyond)
    elif run.layout.single_level:
        spent = sum(held.seen for term, held in run.samples.items() if term not in mean.summands)
        text = "Choosing the level and judging its bias took {count:,} further samples."
        yield remark("choice-of-level", text, count=spent)


def _about_the_method(run: Run, mean: Assessment) -> Iterator[Note]:
    for name in run.settings.ignored:
        yield remark(
            "ignored-setting", "{name} has no effect: it needs {needs}.", name=name, needs=_NEEDS[name]
        )
    slow: dict[str, list[Index]] = {}
    for index, found in sorted(run.findings.items()):
        if found.reason:
            slow.setdefault(found.reason, []).append(run.model.label(index))
    for reason, where in slow.items():
        yield remark("slow-route", "The slow, general route solved {where}, {why}.", where=where, why=reason)
    if mean.tail.any():
        output = int(np.argmax(np.abs(mean.tail)))
        whose = " of {output}" * (len(run.outputs) > 1)
        text = f"The mean{whose} includes {{size:.1e}}, extrapolated for the levels not sampled."
        yield remark("extrapolation", text, output=run.outputs[output], size=mean.tail[output])


def _about_the_control(run: Run, samples: Samples, mean: Assessment) -> Iterator[Note]:
    if solves := sum(held.seen for term, held in run.samples.items() if term.is_probe):
        gains = {}
        for term in mean.summands:
            plain, better = samples[term].difference, mean.moments[term]
            if better.control and (used := better.control.is_used).any():
                gain = np.median(plain.variance_of_mean[used] / better.variance_of_mean[used])
                gains[term] = min(float(f"{gain:.1g}"), _MOST_GAIN)
        cuts = ", ".join(
            f"about {{gains[{n}]:,.0f}} times{' or more' * (gain == _MOST_GAIN)} on {{where[{n}]}}"
            for n, gain in enumerate(gains.values())
        )
        effect = f"cut the variance {cuts}" if gains else "was tried, and did not pay"
        text = f"The control variate {effect}; it took {{count:,}} further samples."
        yield remark("control-variate", text, gains=gains.values(), where=_where(run, gains), count=solves)


def _is_too_rare(run: Run) -> bool:
    """Whether an exceedance, or its opposite, is rare for all outputs, or too rare to have been seen."""
    if not isinstance(run.settings.target, Exceedance):
        return False
    found = assess_target(run)
    rarity = np.minimum(found.value, 1 - found.value)
    return bool((rarity < np.clip(found.rmse, _RARE, 10 * _RARE)).all())


def _has_heavy_tails(held: TermSamples) -> bool:
    moments = held.difference
    matters = moments.variance > (tuning.RELATIVE_NOISE * held.finest.mean) ** 2
    return bool((matters & (moments.kurtosis > max(_HEAVY_TAILS, moments.count / 4))).any())


def _idle_outputs(run: Run, moments: list[RunningMoments]) -> list[str]:
    """Whole outputs only: a curve or a field has fixed entries wherever it is clamped."""
    varies = np.any(
        [held.variance > (tuning.RELATIVE_ROUND_OFF * held.mean) ** 2 for held in moments], axis=0
    )
    names = [name.partition("[")[0] for name in run.outputs]
    lively = {name for name, does in zip(names, varies, strict=True) if does}
    return [name for name in dict.fromkeys(names) if name not in lively] if moments[0].count > 1 else []


def _growing_outputs(run: Run, mean: Assessment) -> list[str]:
    growing = np.zeros(len(run.outputs), dtype=bool)
    for direction in range(len(run.layout.limit)):
        axis = [term for p, term in sorted(mean.differences.items()) if p[direction] == sum(p)]
        line = axis[-FITTED_DIFFERENCES - 1 :]
        unknowns = np.array([run.terms[term].dofs or 1 for term in line])
        if len(line) > 2 and (np.diff(unknowns) > 0).all():
            held = [mean.moments[term] for term in line[1:]]
            means, variances = np.array([(one.mean, one.variance_of_mean) for one in held]).swapaxes(0, 1)
            growing |= diverges(unknowns, means, np.sqrt(variances), mean.value)
    return list(itertools.compress(run.outputs, growing))
