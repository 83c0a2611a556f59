"""A run without its samples as plain JSON values, as docs/store.md lays it down."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from fenicsuq.estimators.index_sets import IndexSet
from fenicsuq.estimators.run import ModelCard, Round, Run, TermCard
from fenicsuq.estimators.samples import Samples
from fenicsuq.estimators.settings import INDEX_SETS, Settings
from fenicsuq.estimators.targets import Exceedance, StandardDeviation, Target
from fenicsuq.estimators.terms import Plan, Term
from fenicsuq.model import Curve, Finding
from fenicsuq.notes import as_note
from fenicsuq.sampling.probes import OWN_SAMPLES, stored_design

_TARGETS = {"std": StandardDeviation, "exceedance": Exceedance}
_OPTIONAL = ("analysis", "origin", "is_weighted")


def encode_settings(settings: Settings) -> dict[str, object]:
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    del values["may_take_diagonal"]  # It belongs to the call. The positions show what came of it.
    return {
        **values,
        "target": _tagged(settings.target, _TARGETS),
        "index_set": _tagged(settings.index_set, INDEX_SETS),
        "cost": "user" if callable(settings.cost) else settings.cost,
    }


def encode(run: Run) -> dict[str, object]:
    return {
        "model": {key: value for key, value in asdict(run.model).items() if value or key not in _OPTIONAL},
        "settings": encode_settings(run.settings),
        "positions": sorted(run.plan.positions),
        "old": sorted(run.plan.old),
        "terms": [
            {**_encode_term(term), "planned": count, **run.terms[term]._asdict()}
            for term, count in sorted(run.plan.counts.items())
        ],
        "stop": run.stop,
        "seconds": run.seconds,
        "history": [asdict(past) for past in run.history],
        "environment": run.environment,
        "findings": [
            (index, (route, [asdict(as_note(note)) for note in notes]))
            for index, (route, notes) in sorted(run.findings.items())
        ],
    }


def decode(state: dict[str, Any], kept_bytes: float) -> Run:
    model, given = _tuples(state["model"]), _tuples(state["settings"])
    model["curve"] = model["curve"] and Curve(**model["curve"])
    model["notes"] = tuple(map(as_note, model["notes"]))
    given["target"] = _untagged(given["target"], _TARGETS)
    given["index_set"] = _untagged(given["index_set"], INDEX_SETS)
    settings = Settings(**given)
    rows = {
        Term(row["indices"], row["signs"], stored_design(*row.get("probe", ()))): row
        for row in _tuples(state["terms"])
    }
    counts = {term: row["planned"] for term, row in rows.items()}
    return Run(
        ModelCard(**model),
        settings,
        Samples(settings.shifts, kept_bytes),
        Plan(frozenset(_tuples(state["positions"])), counts, frozenset(_tuples(state["old"]))),
        {term: TermCard(row["label"], row["dofs"], row["cost"]) for term, row in rows.items()},
        state["stop"],
        state["seconds"],
        [Round(**past) for past in _tuples(state["history"])],
        state["environment"],
        {
            index: Finding(route, tuple(map(as_note, notes)))
            for index, (route, notes) in _tuples(state.get("findings", []))
        },
    )


def _encode_term(term: Term) -> dict[str, object]:
    return {key: value for key, value in term._asdict().items() if value != OWN_SAMPLES}


def _tagged(value: Target | IndexSet | None, kinds: Mapping[str, type]) -> dict[str, object] | None:
    if value is None:
        return None
    return {"kind": next(name for name, kind in kinds.items() if isinstance(value, kind)), **asdict(value)}


def _untagged(value: dict[str, Any] | None, kinds: Mapping[str, type]) -> object:
    return value and kinds[value.pop("kind")](**value)


def _tuples(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
