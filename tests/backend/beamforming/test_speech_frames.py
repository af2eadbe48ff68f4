import numpy as np

from mwslc_tf.backend.beamforming.speech_frames import SpeechFrames, around_speech


def flags(frames, *spans):
    return np.isin(np.arange(frames), [frame for span in spans for frame in range(*span)])


def test_long_speech_gets_a_margin_and_short_speech_enough_frames_for_a_filter():
    speech = [(100, 400)], [(300, 302)], [(0, 2)], []
    near = [(88, 412)], [(205, 397)], [(0, 192)], []
    found = around_speech(np.transpose([flags(600, *spans) for spans in speech]))
    np.testing.assert_array_equal(found.T, [flags(600, *spans) for spans in near])
    assert around_speech(flags(50, (3, 4))[:, None]).all()


def test_a_selection_keeps_each_frame_with_its_steering_vector():
    own = SpeechFrames(flags(60, (10, 20), (56, 60)), frames=40, hop=384)  # A block of six is nine network frames.
    frames = own.of(np.arange(40))
    assert frames.tolist() == [*range(6, 18), *range(36, 40)]
    assert own.of_steering(np.arange(7)).repeat(6)[: len(frames)].tolist() == (frames // 6).tolist()
    assert own.of_steering(np.ones((5, 3, 1))).shape == (5, 3, 1)
    assert not SpeechFrames(flags(60), 60)
