"""What worked with a release still does: its calls, its files and its checkpoints.

Each folder is the record of one release, written with that commit installed: by `interface.py`, and by `examples.py` or
`additions.py` for the files that were new in it.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from releases import additions, examples
from releases.interface import interface

import jaxvortex as jv

HERE = Path(__file__).parent
KEPT = HERE / "2a260c3"
VALUES = json.loads((KEPT / "values.json").read_text(encoding="utf-8"))
ADDED = HERE / "e31d02f"
ADDED_VALUES = json.loads((ADDED / "values.json").read_text(encoding="utf-8"))


def released(commit):
    record = json.loads((HERE / commit / "interface.json").read_text(encoding="utf-8"))
    # None stands for the first release's True wherever the file itself does not say, as no format that it read does.
    reading = [p.replace("closed KEYWORD_ONLY True", "closed KEYWORD_ONLY None") for p in record["jv.read_filaments"]]
    # And None is "nearest", with a warning, for every size of a box that those releases took.
    box = [p.replace("images KEYWORD_ONLY 'nearest'", "images KEYWORD_ONLY None") for p in record["jv.Periodic"]]
    return record | {"jv.read_filaments": reading, "jv.Periodic": box}


def is_compatible(old, new):
    """The old parameters keep their names, kinds, defaults and places, and any new one is optional."""
    if old is None:  # Only the name is promised.
        return True
    positional = [parameter for parameter in old if "POSITIONAL" in parameter]
    added = set(new) - set(old)
    return new[: len(positional)] == positional and set(old) <= set(new) and all(p.count(" ") > 1 for p in added)


def test_every_released_name_and_signature_is_kept():
    present = interface()
    for record in map(released, ("25d4684", "2a260c3", "e31d02f")):
        assert not record.keys() - present.keys()
        assert not {name: (old, present[name]) for name, old in record.items() if not is_compatible(old, present[name])}


def test_the_comparison_notices_a_break():
    a, b, c = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 2"
    assert is_compatible([a, c], [a, b, c])
    assert not any(is_compatible([a, b], new) for new in ([a], [b, a], [a, b + "0"], [a, b, "d KEYWORD_ONLY"]))


def test_a_released_surface_opens():
    found, expected = jv.load(KEPT / "surface.h5"), jv.sphere(0.5, 0, (1, 2, 3))
    np.testing.assert_allclose(found.corners, expected.corners, rtol=1e-14)


@pytest.mark.parametrize("name", examples.RUNS)
def test_a_released_state_opens_and_induces_the_velocity_that_it_did(name):
    flow = examples.RUNS[name]()[1].at(VALUES[name]["time"])
    speed = jv.velocity(jv.load(KEPT / f"{name}.h5"), flow, examples.PROBES)
    np.testing.assert_allclose(speed, VALUES[name]["velocity"], rtol=1e-11, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", examples.RUNS)
def test_a_released_checkpoint_resumes_to_the_released_result(name, tmp_path):
    checkpoint = shutil.copy(KEPT / f"{name}_checkpoint.h5", tmp_path)
    result, speed = examples.run(name, 2 * examples.STEPS, checkpoint)
    assert result.steps == 2 * examples.STEPS
    # The release gave NoSlip's shortest waves a direction, so its result depended on the axes by this much.
    corrected = 1e-6 if name == "no_slip" else 1e-12
    if name not in ("plate", "surface_layer"):  # Their random draws belong to one version of JAX.
        np.testing.assert_allclose(speed, VALUES[name]["later"], rtol=1e-9, atol=corrected)


def contents(path):
    """Every attribute and dataset of the state in a file."""
    found = {}

    def note(name, item):
        found.update({f"{name}@{key}": value for key, value in item.attrs.items()})
        if isinstance(item, h5py.Dataset):
            found[name] = item[()]

    with h5py.File(path) as file:
        note("", file["state"])
        file["state"].visititems(note)
    return found


def assert_as_released(found, expected, rtol):
    for key, value in expected.items():
        assert np.shape(found[key]) == np.shape(value), key
        np.testing.assert_allclose(found[key], value, rtol=rtol, atol=rtol / 100, err_msg=key)


@pytest.mark.parametrize("name", [*additions.SAVED, *(f"{name}_checkpoint" for name in additions.RESUMED)])
def test_nothing_of_a_released_state_is_lost_when_it_is_loaded_and_saved_again(name, tmp_path):
    again = contents(jv.save(tmp_path / "again.h5", jv.load(ADDED / f"{name}.h5")))
    for key, value in contents(ADDED / f"{name}.h5").items():
        np.testing.assert_array_equal(again[key], value, err_msg=key, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", additions.SAVED)
def test_a_released_state_has_the_tracers_the_velocity_and_the_loads_that_it_had(name):
    state, values = jv.load(ADDED / f"{name}.h5"), ADDED_VALUES[name]
    assert_as_released(additions.field(name, state, values["time"]), values["field"], rtol=1e-11)
    if name in additions.MOTIONS:
        moving = state.with_motion(additions.MOTIONS[name])
        assert_as_released(additions.loads(name, moving, values["time"]), values["loads"], rtol=1e-9)


@pytest.mark.parametrize(
    "name", [n if n == "jet" else pytest.param(n, marks=pytest.mark.slow) for n in additions.RESUMED]
)
def test_a_released_checkpoint_with_tracers_or_users_functions_resumes_to_the_released_result(name, tmp_path):
    checkpoint = shutil.copy(ADDED / f"{name}_checkpoint.h5", tmp_path)
    result = additions.run(name, 2 * examples.STEPS, checkpoint=checkpoint, snapshots=tmp_path / "snapshots")
    # A run that began again would reach the same result, but with snapshots of its first steps too.
    assert jv.load_snapshots(tmp_path / "snapshots").steps.tolist() == [3, 4]
    assert_as_released(additions.outcome(name, result), ADDED_VALUES[name]["later"], rtol=1e-9)
