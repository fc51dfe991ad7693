"""The table is complete, and its rows can fail."""

import numpy as np
import pytest
from laws import element_scenes, states
from laws.changes import Change, live_rows
from laws.checking import Case, check, reference
from laws.laws import LAWS
from laws.quantities import LENGTH, POINT, STRENGTH, VELOCITY, Unordered
from laws.rows import Measurement, Operation, Other, Row, described
from laws.scenes import posed
from laws.table import TABLE

import jaxvortex as jv

PUBLIC = {*jv.__all__, *(f"cores.{name}" for name in jv.cores.__all__)}


def _rows(kind):
    for name, row in TABLE.items():
        if isinstance(row, kind):
            yield pytest.param(name, marks=[pytest.mark.slow] * (row.slow or all(scene.slow for scene in row.on)))


def test_every_public_name_has_a_row():
    assert not PUBLIC - TABLE.keys(), "add these to tests/laws/table.py, as docs/architecture.md describes"


def test_every_row_begins_with_a_public_name():
    assert not {name for name in TABLE if name not in PUBLIC and name.replace(".", " ").split()[0] not in PUBLIC}


def test_no_operator_is_passed_over():
    operators = {name for name in jv.__all__ if getattr(jv, name) in jv.Operator.__subclasses__() + _scheduled()}
    assert len(operators) > 10
    assert not {name for name in operators if not isinstance(TABLE[name], Operation)}


def _scheduled():
    return [kind for parent in jv.Operator.__subclasses__() for kind in parent.__subclasses__()]


def test_every_limit_has_a_reason():
    limits = [limit for row in TABLE.values() if isinstance(row, Row) for limit in row.limits.values()]
    reasons = [entry.reason for entry in (*limits, *TABLE.values()) if hasattr(entry, "reason")]
    assert len(reasons) > sum(isinstance(row, Other) for row in TABLE.values())
    assert not [reason for reason in reasons if not reason.endswith(".")]


@pytest.mark.medium
@pytest.mark.parametrize("name", list(_rows(Measurement)))
def test_a_measurement_is_not_zero_in_all_of_its_scenes(name):
    def sizes(scene):
        results = reference(name, scene, Change())
        return [np.abs(value[-1] if isinstance(value, list) else value).max() for _, value in results]

    row = TABLE[name]
    scenes = [scene for scene in row.on if not scene.slow] or row.on
    assert np.max([sizes(scene) for scene in scenes], axis=0).min() > 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("name", list(_rows(Operation)))
def test_an_operator_changes_one_of_its_scenes(name):
    def changes(scene):
        before, after = described(posed(scene, Change()))[1][1], reference(name, scene, Change())[1][1]
        return any(a.shape != b.shape or np.abs(a - b).max() > 1e-4 for a, b in zip(before, after, strict=True))

    assert any(map(changes, TABLE[name].on))


def test_the_awkward_states_are_awkward():
    cut = live_rows(element_scenes.cut_ring())
    total = (cut["circulation"][:, None] * (cut["top"] - cut["base"])).sum(axis=0)
    assert np.linalg.norm(total) > 0.01
    assert jv.loop_count(element_scenes.reconnected_rings()) != jv.loop_count(states.touching_rings())


def _impulse_about_the_origin(s):
    return np.linalg.norm(jv.impulse(s.state, s.flow)) / s.change.length**3 * s.change.time


@pytest.mark.parametrize(
    ("law", "measure", "gives"),
    [
        ("shift", _impulse_about_the_origin, LENGTH),
        ("rotation", lambda s: np.ptp(live_rows(s.state)["position"][:, 0]), LENGTH),
        ("mirror", lambda s: live_rows(s.state)["strength"].sum(axis=0), STRENGTH._replace(handed=False)),
        ("units", lambda s: np.asarray(s.state.core_radius).max() + 1e-3, LENGTH),
        ("order", lambda s: np.asarray(s.state.position)[0], POINT),
        ("capacity", lambda s: np.asarray(s.state.core_radius).mean(), LENGTH),
        ("nudge", lambda s: np.count_nonzero(s.state.strength), LENGTH),
        ("pieces", lambda s: [live_rows(s.state)["position"]], Unordered(POINT)),
        ("shift", lambda s: jv.velocity(s.state, s.flow.at(0), s.probes), VELOCITY),
        ("shift", lambda s: np.nan, LENGTH),
    ],
)
def test_a_faulty_measurement_is_caught(law, measure, gives, monkeypatch, request):
    scene, name = element_scenes.VORTONS[-1], request.node.name
    monkeypatch.setitem(TABLE, name, Measurement(measure, gives, [scene], fast_sum=()))
    with pytest.raises(AssertionError, match=f"breaks the law '{law}'"):
        check(Case(name, law, scene, LAWS[law].changes))
