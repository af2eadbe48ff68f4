import pickle

import numpy as np
import pytest
from support import complex_noise

from mwslc_tf.backend.refining.causal_features import CausalEstimates, FeatureHistory, causal_features
from mwslc_tf.backend.refining.estimates import SpeakerEstimates
from mwslc_tf.backend.refining.features import bin_features, frequency_profile
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.stft import BINS
from mwslc_tf.data.examples import stream_tracks
from mwslc_tf.data.examples.file_tracks import FileTracks
from mwslc_tf.data.examples.pool import filled_pool
from mwslc_tf.data.examples.refiner import RefinerBatches
from mwslc_tf.data.examples.stream_tracks import StreamTracks
from mwslc_tf.data.examples.track_store import Track, packed, read_track, track_frames
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.data.scenes.distributions import Counts, SceneDistribution
from mwslc_tf.runtime.model import load_model


@pytest.mark.parametrize(
    ("maker", "kind", "tracked_share"),
    [(FileTracks, SpeakerEstimates, 0), (StreamTracks, CausalEstimates, 0), (StreamTracks, CausalEstimates, 1)],
)
def test_a_tracks_beamformer_is_closer_to_its_target_than_the_microphone_is(
    sampler, tmp_path, monkeypatch, maker, kind, tracked_share
):
    monkeypatch.setattr(stream_tracks, "_TRACKED_SHARE", tracked_share)
    sampler = SceneSampler(sampler.rooms, sampler.speech, distribution=SceneDistribution({Counts(2, 0, True): 1}))
    make = pickle.loads(pickle.dumps(maker({sampler: 1}, load_model("steered"))))
    paths = filled_pool(tmp_path, range(1, 2), lambda: make, workers=0)
    for estimates, target in (read_track(path, kind) for path in paths):
        assert np.linalg.norm(estimates.wpd - target) < np.linalg.norm(estimates.microphone - target)
    if kind is CausalEstimates:
        with pytest.raises(InputError, match="only the causal refiner"):
            track_frames(paths[0], SpeakerEstimates)


@pytest.mark.parametrize("is_causal", [False, True])
def test_a_stretch_has_the_features_that_its_whole_track_has_in_use(tmp_path, rng, is_causal):
    path, spectra = tmp_path / "0.npy", complex_noise(rng, 6, 40, BINS).astype(np.complex64)
    np.save(path, packed(Track(SpeakerEstimates(*spectra[:5], *rng.random((2, 40, BINS), np.float32)), spectra[5])))
    estimates, target = read_track(path, CausalEstimates if is_causal else SpeakerEstimates)
    source = RefinerBatches([path], tmp_path / "summaries", is_causal, frames=8, batch_size=6, seed=0)
    batch, starts = source(0), set()
    if is_causal:
        whole = causal_features(CausalEstimates._make(part[None] for part in estimates), FeatureHistory.silence(1))[0][
            0
        ]
    else:
        profile = frequency_profile(estimates)
        whole = bin_features(estimates, profile.mean_power)[0]
        assert (batch["profile"] == profile.features).all()
    inner = slice(None) if is_causal else slice(1, -1)  # The refiner's features read one frame on each side.
    for bins, truth in zip(batch["bins"], batch["truth"], strict=True):
        (start,) = np.flatnonzero((target.real[:, 1:] == truth[0, :, 2]).all(axis=1))
        np.testing.assert_allclose(bins[inner], whole[start : start + 8][inner], atol=1e-5)
        starts.add(start)
    assert len(starts) > 1
    assert (source(0)["bins"] == batch["bins"]).all()
    assert (source(1)["bins"] != batch["bins"]).any()


def test_a_file_that_is_no_track_is_named(tmp_path):
    np.save(tmp_path / "other.npy", np.zeros(3))
    with pytest.raises(InputError, match=r"other\.npy is not a refiner's track"):
        track_frames(tmp_path / "other.npy", SpeakerEstimates)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "other.npy").read_bytes()[:-4])
    with pytest.raises(InputError, match=r"cut\.npy is damaged"):
        track_frames(tmp_path / "cut.npy", SpeakerEstimates)
