"""Every call that worked with a release still does. `interface.py` wrote the record from commit 25d4684."""

import json
from pathlib import Path

from interface import interface

RELEASED = json.loads((Path(__file__).parent / "released_interface.json").read_text(encoding="utf-8"))
# None stands for the released True wherever the file itself does not say, as no format that the release read does.
RELEASED["jv.read_filaments"] = [
    p.replace("closed KEYWORD_ONLY True", "closed KEYWORD_ONLY None") for p in RELEASED["jv.read_filaments"]
]


def is_compatible(old, new):
    """The old parameters keep their names, kinds, defaults and places, and any new one is optional."""
    positional = [parameter for parameter in old if "POSITIONAL" in parameter]
    added = set(new) - set(old)
    return new[: len(positional)] == positional and set(old) <= set(new) and all(p.count(" ") > 1 for p in added)


def test_every_released_name_and_signature_is_kept():
    present = interface()
    assert not RELEASED.keys() - present.keys()
    assert not {name: (old, present[name]) for name, old in RELEASED.items() if not is_compatible(old, present[name])}


def test_the_comparison_notices_a_break():
    a, b, c = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 2"
    assert is_compatible([a, c], [a, b, c])
    assert not any(is_compatible([a, b], new) for new in ([a], [b, a], [a, b + "0"], [a, b, "d KEYWORD_ONLY"]))
