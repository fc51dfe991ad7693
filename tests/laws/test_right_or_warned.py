"""Samples of the law "right or warned". The manual's rates come from many more draws, of all kinds."""

from functools import cache

import numpy as np
import pytest
from laws import right_or_warned as law

SAMPLES = {"quick": ([law.dyed_vortons], ["fixed"], 60), "elements": (law.KINDS[1:6], law.CONTROLS, 100)}
MISSED = pytest.mark.xfail(strict=True, raises=AssertionError, reason="67 of 80 are quiet, as the manual says")


@cache
def rates_of(sample):
    (kinds, controls, draws), rng = SAMPLES[sample], np.random.default_rng(0)
    return law.rates([law.tried(rng, kinds, controls, with_pair=False) for _ in range(draws)])


@pytest.mark.parametrize("sample", ["quick", pytest.param("elements", marks=pytest.mark.slow)])
def test_every_wrong_run_warns_or_fails(sample):
    wrong, silent, right, _ = rates_of(sample)
    assert min(len(wrong), len(right)) >= 5
    assert not silent


@pytest.mark.parametrize("sample", ["quick", pytest.param("elements", marks=[pytest.mark.slow, MISSED])])
def test_nine_in_ten_right_runs_are_quiet(sample):
    _, _, right, quiet = rates_of(sample)
    assert len(quiet) >= 0.9 * len(right) > 0
