"""tests/released runs export/run_live.py on a recording. This runs its other use."""

from released.c35243d.common import run_program


def test_it_finds_the_speakers_and_tracks_of_the_vectors(bundle):
    assert run_program("export/run_live.py", str(bundle("onnx"))).endswith("the test vectors pass\n")
