"""Every row of the table obeys every law from which it is not exempt."""

from collections import defaultdict
from itertools import product

import pytest
from laws.checking import cases_of, check
from laws.laws import LAWS
from laws.table import TABLE

QUICK = "impulse", "Split", "Segments"
"""A measurement, an operator and a kind of state. The other rows are marked `medium`."""
# The clouds are small, and have too few layers for an accurate exchange of strength.
pytestmark = pytest.mark.filterwarnings("ignore:spacing is .* but the vortons fill space")


def _groups():
    """The cases of one row and one law make one test, unless they need different marks."""
    groups = defaultdict(list)
    for name, law in product(TABLE, LAWS):
        for case in cases_of(name, law):
            groups[name, law, case.is_slow].append(case)
    for (name, law, is_slow), cases in groups.items():
        marks = [pytest.mark.slow] * is_slow
        label = "-".join([name, law, *(mark.name for mark in marks)])
        yield pytest.param(cases, id=label, marks=marks + [pytest.mark.medium] * (name not in QUICK))


@pytest.mark.parametrize("cases", list(_groups()))
def test_the_law_holds(cases):
    failures = []
    for case in cases:
        try:
            check(case)
        except AssertionError as failure:
            failures.append(str(failure))
    assert not failures, "\n".join(failures)
