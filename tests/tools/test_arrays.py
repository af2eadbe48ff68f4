import numpy as np
import pytest
from support import DEMO_ARRAY

from benchmarks.commands.arrays import set_row
from benchmarks.scene import BenchmarkScene, TruePerson
from benchmarks.scenes.rigs import FAULTS, with_fault
from mwslc_tf.arrays.descriptions import parse_array

ARRAY = parse_array(DEMO_ARRAY)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_changes_the_take(demo_audio, fault):
    take = BenchmarkScene(demo_audio[:16000], ARRAY, [TruePerson()] * 3)
    faulty = next(filter(None, (with_fault(np.random.default_rng(seed), take, fault) for seed in range(9))))
    assert np.array_equal(faulty.audio, take.audio) == (fault in ("scale", "misfit")) == (faulty.array is not ARRAY)


def test_a_set_is_scored_with_and_without_its_array(demo_audio):
    row = set_row("demo", [BenchmarkScene(demo_audio[:56000], ARRAY, [TruePerson()] * 3)])
    assert (row["Recordings"], row["Right count"], row["SI-SDR gain, dB"]) == (1, "1 / 1", "-")


def test_a_refusal_is_a_miss_and_a_warning():
    row = set_row("one channel", [BenchmarkScene(np.ones((16000, 1)), None, [TruePerson()])])
    assert (row["Right count"], row["Warnings"]) == ("- / 0", "- / 1")
