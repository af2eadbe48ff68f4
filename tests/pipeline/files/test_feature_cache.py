import numpy as np

from mwslc_tf.pipeline.files.feature_cache import FeatureCache


def test_blocks_join_without_their_warm_up():
    cache, frames = FeatureCache(10), np.arange(10.0)[:, None]
    cache.write(0, 0, {"frame": frames[:6]})
    cache.write(6, 2, {"frame": np.concatenate([-frames[4:6], frames[6:]])})
    assert cache.read(3, 14)["frame"].ravel().tolist() == [3, 4, 5, 6, 7, 8, 9]


def test_a_narrow_feature_is_kept_where_a_wide_one_does_not_fit():
    cache = FeatureCache(10**5)
    cache.write(0, 0, {"wide": np.ones((4, 2560), np.float32), "narrow": np.ones((4, 2), np.float32)})
    assert list(cache.read(0, 4)) == ["narrow"]


def test_nothing_is_kept_of_a_long_recording():
    cache = FeatureCache(10**6)
    cache.write(0, 0, {"wide": np.ones((4, 2560), np.float32)})
    assert not cache.has_room
    assert cache.read(0, 4) == {}
