"""A sample of the law "right or warned". The manual's rates come from many more draws, of all kinds."""

import numpy as np
import pytest
from laws import right_or_warned as law

SAMPLES = [
    pytest.param([law.dyed_vortons], ["fixed"], 60, id="quick"),
    pytest.param(law.KINDS[1:6], law.CONTROLS, 100, id="elements", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("kinds", "controls", "draws"), SAMPLES)
def test_a_wrong_run_warns_and_a_right_one_is_quiet(kinds, controls, draws):
    rng = np.random.default_rng(0)
    wrong, silent, right, quiet = law.rates([law.tried(rng, kinds, controls, with_pair=False) for _ in range(draws)])
    assert min(len(wrong), len(right)) >= 5
    assert not silent
    assert len(quiet) >= 0.9 * len(right)
