"""Decisions follow a statement's kind, whatever its words."""

import pickle
from dataclasses import replace
from pathlib import Path

import pytest

import jaxpolcal
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.statements import state, statements
from jaxpolcal.solution.verdict import judge
from jaxpolcal.solution.wording import WORDING

RELEASE = Path(__file__).parents[1] / "released" / "0.1.0"


def kinds(solution):
    return [statement.kind for statement in statements(solution)]


def test_rewording_changes_no_decision(night, tmp_path, monkeypatch):
    for kind in WORDING:
        monkeypatch.setitem(WORDING, kind, "something else")
    jaxpolcal.solve(night, tmp_path / "s.fits", cards={"FD_HAND": -1}, smooth=True)
    found = replace(jaxpolcal.load_solution(tmp_path / "s.fits"), command="")
    assert set(found.notes) == set(found.assumptions) == {"something else"}
    assert found.smoothed
    assert judge(found).headline == "Not usable"


def test_words_alone_change_no_decision(solution):
    lookalike = state(Finding.ALIGNED, source="the pulsar opposite, which is nearly degenerate,")
    found = replace(solution, notes=(*solution.notes, lookalike, "the opposite of windy"))
    assert judge(found).headline == "Usable"


def test_kinds_and_details_survive_a_file_and_a_pickle(solution, tmp_path):
    noted = replace(solution, notes=(state(Finding.SPIKES, count=3), "windy ☂"))
    noted.save(tmp_path / "s.fits")
    for copy in (jaxpolcal.load_solution(tmp_path / "s.fits"), pickle.loads(pickle.dumps(noted))):
        assert copy.notes == ("left out 3 bins of the diode's observations as spikes", "windy ☂")
        assert kinds(copy) == kinds(noted)
        assert statements(copy, Finding.SPIKES)[0].details == {"count": 3}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("smoothed", ["candle-v", "receptor-angle", "smooth", "drift-chosen", "delay"]),
        ("template", ["template", "template-gain"]),
        ("table", ["equal-ellipticity", "receptor-angle", "unit-gain", "no-errors"]),
        ("own-model", ["candle-v", "receptor-angle", "hold", "prior", "drift-chosen"]),
        ("wrong-hand", ["candle-v", "receptor-angle", "reversed-diode", "drift-chosen"]),
        ("short", ["equal-ellipticity", "receptor-angle", "unit-gain", "short-track"]),
        ("hybrid", ["feed"]),
    ],
)
def test_a_version_1_file_gets_its_kinds(name, expected):
    assert kinds(jaxpolcal.load_solution(RELEASE / f"{name}.fits")) == expected


def test_every_kind_has_words():
    stored_as_text = {Assumption.OTHER, Finding.OTHER, Finding.UNEXPLAINED}
    stored_as_text |= {Finding.UNPLACED_STEP, Finding.DOUBTFUL_CROSS}
    assert set(WORDING) == {*Assumption, *Finding} - stored_as_text
