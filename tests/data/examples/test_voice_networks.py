import pickle

import numpy as np
import pytest
import soundfile

from mwslc_tf.backend.voices.bands import BANDS, mel_filters
from mwslc_tf.backend.voices.features import DETECTOR_DELAY_STEPS, with_detector_delay
from mwslc_tf.core.stft import FREQUENCIES
from mwslc_tf.data import Corpus, SceneSampler
from mwslc_tf.data.examples.band_store import BandStore, group_bands
from mwslc_tf.data.examples.embedding import EmbeddingBatches
from mwslc_tf.data.examples.pool import filled_pool
from mwslc_tf.data.examples.speech_detector import DetectorBatches, DetectorExamples
from mwslc_tf.data.scenes.presets import SPEECH_DETECTION
from mwslc_tf.runtime.small_networks import pretrained_networks


@pytest.fixture(scope="module")
def speakers(tmp_path_factory, voices):
    folder = tmp_path_factory.mktemp("speakers")
    for number, voice in enumerate(voices):
        soundfile.write(folder / f"{number}.wav", voice, 16000)
    return Corpus(folder)


def test_the_shipped_detector_agrees_with_the_labels_and_padding_changes_nothing(speakers, tmp_path):
    make = DetectorExamples(SceneSampler(None, speakers, None, SPEECH_DETECTION), [16, 8], seed=0)
    paths = filled_pool(tmp_path, range(8), lambda: make, workers=0)
    batch, network = (
        DetectorBatches(paths, 16, len(paths), 0, is_augmented=False)(0),
        pretrained_networks("voice-check"),
    )
    outputs, weights = network.run(maps=batch["maps"])[..., 0, 0], batch["weights"][..., 0]
    assert np.average((outputs > 0.5) == batch["speech"][..., 0, 0], weights=weights) > 0.8
    assert 0.2 < batch["speech"].mean() < 0.8
    assert not weights[:, :DETECTOR_DELAY_STEPS].any()

    short = np.flatnonzero(weights[:, -1] == 0)
    alone = network.run(maps=with_detector_delay(batch["maps"][short, :8]))[..., 0, 0]
    assert not weights[short, alone.shape[1] :].any()
    np.testing.assert_allclose(outputs[short, : alone.shape[1]], alone, atol=1e-5)


def test_a_band_store_keeps_each_warp_of_each_speaker_and_stays_out_of_a_pickle(speakers, tmp_path):
    store = BandStore(tmp_path / "bands", speakers, [0.9, 1.1], 10, workers=0)
    expected = [bands for clips in speakers.by_group() for bands in group_bands(clips, [0.9, 1.1], 10)]
    assert len(store) == len(expected) == 6
    for index, bands in enumerate(expected):
        np.testing.assert_allclose(store[index].astype(float) ** 2, bands, rtol=2e-3, atol=1e-8)
    assert len(pickle.dumps(store)) < 2000


@pytest.mark.parametrize("in_pairs", [False, True])
def test_the_shipped_embedding_finds_clips_with_one_label_more_alike(speakers, tmp_path, in_pairs):
    store = BandStore(tmp_path / "bands", speakers, [1.0], 10, workers=0)
    batch = EmbeddingBatches(store, None, steps=20, batch_size=24, seed=0, in_pairs=in_pairs)(0)
    assert batch["bands"].shape == (24, 20, 4, BANDS)
    steps = pretrained_networks("voice-embedding").run(bands=batch["bands"])[:, :, 0]
    pairs = np.triu_indices(24, 1)
    correlations = np.corrcoef(np.einsum("bt,bte->be", batch["weights"], steps))[pairs]
    is_same = np.equal.outer(batch["people"], batch["people"])[pairs]
    assert correlations[is_same].mean() > correlations[~is_same].mean() + 0.1
    assert (batch["people"][:12] == batch["people"][12:]).all() == in_pairs


def test_a_clip_can_change_its_pitch_or_be_whispered_but_keeps_its_formant(tmp_path, rng):
    harmonics_hz, times = 200 * np.arange(1, 30), np.arange(32000) / 16000
    amplitudes = 0.1 + np.exp(-(((harmonics_hz - 2400) / 200) ** 2))
    soundfile.write(tmp_path / "0.wav", 0.1 * amplitudes @ np.sin(2 * np.pi * np.outer(harmonics_hz, times)), 16000)
    store = BandStore(tmp_path / "bands", Corpus(tmp_path), [1.0, 1.25], 10, workers=0)
    dry = EmbeddingBatches(store, None, 4, 1, 0, False)._spoken(rng, np.zeros(300, int), None).mean(axis=1)
    centres_hz = FREQUENCIES @ mel_filters() / mel_filters().sum(axis=0)
    low, high = centres_hz < 320, centres_hz > 1500
    assert np.abs(centres_hz[high][dry[:, high].argmax(axis=1)] - 2400).max() < 150
    is_whispered = dry[:, low].sum(axis=1) < 0.1 * dry[:, ~low & (centres_hz < 900)].sum(axis=1)
    assert 0.01 < is_whispered.mean() < 0.1
    pitches_hz = centres_hz[low][dry[~is_whispered][:, low].argmax(axis=1)]
    assert np.mean(np.abs(pitches_hz - 200) < 20) > 0.6
    assert np.mean(np.abs(pitches_hz - 250) < 20) > 0.1
