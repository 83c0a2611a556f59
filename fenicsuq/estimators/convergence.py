"""Whether a run met its tolerance and, in words, why not."""

import itertools

import numpy as np

from fenicsuq.estimators import tuning
from fenicsuq.estimators.assessment import Assessment
from fenicsuq.estimators.run import Run
from fenicsuq.notes import Severity

_STOPS = {
    "unfinished": ("the run did not finish", "run the same command again to resume it"),
    "interrupted": ("the run was interrupted", "run it again; a store keeps the samples"),
    "max_seconds": ("the time limit was reached", "raise max_seconds or loosen the tolerance"),
    "max_samples": ("the limit on samples was reached", "raise max_samples or loosen the tolerance"),
}


def is_converged(run: Run, target: Assessment) -> bool:
    # A round that was cut short may have too few samples to show its own error.
    if _is_discredited(run) or run.stop not in (None, "max_samples"):
        return False
    if not run.settings.has_tolerance:
        return run.stop is None
    is_whole = run.settings.index is None or target.positions == run.plan.positions
    return is_whole and bool((target.rmse <= run.settings.tolerance(target.value)).all())


def _is_discredited(run: Run) -> bool:
    return any(note.severity is Severity.CRITICAL for note in run.notes())


def message(run: Run, target: Assessment | None) -> str:
    settings = run.settings
    cause, cure = _STOPS[run.stop or "unfinished"]
    if target is None:
        return f"No estimate: {cause} before there were enough samples; {cure}."
    if _is_discredited(run):
        return (
            f"Not converged: {f'{cause}, and ' * bool(run.stop)}the error cannot be trusted. {run.notes()[0]}"
        )
    if not settings.has_tolerance:
        return f"Stopped early: {cause}." if run.stop else "Took the fixed number of samples."
    tolerance = settings.tolerance(target.value)
    worst = settings.furthest(target.value, target.rmse)
    names = run.outputs[run.columns(settings.target.output if settings.target else None)]
    subject = f"error of the {settings.target}" if settings.target else "error"
    if len(names) > 1:
        subject = f"largest {subject}, for {names[worst]},"
    elif len(run.outputs) > 1:
        subject += f" for {names[worst]}"
    figures = f"the {subject} is {target.rmse[worst]:.2e}, the tolerance {tolerance[worst]:.2e}"
    if is_converged(run, target):
        return f"Converged: {figures}."
    if run.stop is None:
        cause = f"the finest level is too coarse, with a bias of about {target.bias[worst]:.2e}"
        cure = f"{' and '.join(_refinements(run, target, worst))}, or loosen the tolerance"
    advice = ""
    if settings.tol is None and not run.model.analysis and abs(target.value[worst]) < 3 * target.rmse[worst]:
        advice = " That value may be zero, which no rtol can serve: give an absolute tol as well."
    return f"Not converged: {cause}; {figures}. To go on, {cure}.{advice}"


def _refinements(run: Run, target: Assessment, output: int) -> list[str]:
    """What to do about each direction whose limit holds a good part of the bias."""
    stuck = np.zeros(len(run.model.max_index))
    for omission in target.discretisation.omissions:
        stuck[omission.direction] += 0 if omission.next else omission.size[output]
    if not run.layout.multi_index:  # The diagonal's last differences do not tell its directions apart.
        longest = np.equal(run.model.max_index, max(run.model.max_index))
        stuck[longest] = stuck[longest].max()
    matters = stuck >= tuning.NEGLIGIBLE_ERROR * stuck.max()
    return list(dict.fromkeys(itertools.compress(run.model.refinements, matters)))
