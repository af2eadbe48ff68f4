import numpy as np
import pytest

from benchmarks.commands.given_turns import sdr


def test_sdr_forgives_a_filter_that_leads_but_not_noise(rng):
    reference = rng.standard_normal(100_000)
    filtered = np.convolve(reference, [0.6, 0, 0, 0.8])[2:-1]
    assert sdr(filtered + 0.1 * rng.standard_normal(100_000), reference) == pytest.approx(20, abs=0.2)
