import json
import pickle
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import fenicsuq as fq
from fenicsuq.handle import behind
from fenicsuq.model import Finding, Model, Simulator
from fenicsuq.notes import as_note, critical, prefixed, remark, warning

TAILS = warning(
    "tails", "{share:.0%} of {where} in {file}.", share=np.float64(0.5), where=[(2,)], file=Path("a")
)


class Noted(Simulator):
    max_index = (2,)

    def __init__(self, notes=(), found=(), origin=()):
        self.notes, self._found, self.origin = notes, found, origin

    def dimension(self, index):
        return 1

    def cost(self, index):
        return 2.0 ** index[0]

    def evaluate(self, indices, batch):
        return np.array([batch.xi * (1 + 4.0**-level) for (level,) in indices])

    def fingerprint(self):
        return "noted"

    def finding(self, index, comm=None):
        return Finding("", self._found)


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ([(0,)], "level 0"),
        ([(1,), (3,)], "levels 1, 3"),
        ([(0, 1)], "index (0, 1)"),
        (np.eye(2, dtype=int), "indices (1, 0), (0, 1)"),
    ],
)
def test_indices_read_as_the_user_knows_them(where, words):
    assert str(remark("k", "On {where}.", where=where)) == f"On {words}."


def test_braces_in_a_users_text_stay_text():
    note = prefixed("Field {k}: ", remark("k", "{name} has {0} and {", name="{name} {x.y}"))
    assert str(note) == "Field {k}: {name} {x.y} has {0} and {"


def test_a_note_survives_json_and_pickling():
    assert str(TAILS) == "50% of level 2 in a."
    assert as_note(json.loads(json.dumps(asdict(TAILS)))) == TAILS == pickle.loads(pickle.dumps(TAILS))


def test_warnings_come_first_and_look_different_also_from_a_store(tmp_path):
    model = Model(Noted(notes=("Plain.", TAILS), found=("Found.", warning("found", "Grave."))))
    for _ in range(2):
        fresh = fq.estimate(model, 0.1, store=tmp_path / "run.db")
    for result in fresh, fq.load(tmp_path / "run.db"):
        assert result.converged
        assert result.notes[:2] == ("Grave.", str(TAILS))
        assert result.notes[-2:] == ("Found.", "Plain.")
        assert TAILS in behind(result).notes
        assert "Warning: Grave.\n" in str(result)
        assert "Note: Plain." in str(result)
    fresh.write_report(tmp_path / "page.html")
    assert '<li class="warning">Grave.</li>' in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("place", ["notes", "found"])
def test_a_critical_note_denies_convergence(place):
    result = fq.estimate(Model(Noted(**{place: (critical("k", "It locks."),)})), 0.1)
    assert not result.converged
    assert result.message.endswith("It locks.")


def test_notes_and_the_table_count_levels_from_the_models_origin():
    result = fq.estimate(Model(Noted(origin=(5,))), 0.1, index=1)
    assert result.notes[0].startswith("The answer is that of level 6;")
    assert [line.split()[0] for line in str(result).split("Differences\n")[1].splitlines()[1:3]] == ["5", "6"]
