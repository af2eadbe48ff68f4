import numpy as np

from mwslc_tf.pipeline.overview import Overview


def test_a_column_has_the_largest_likelihood_and_the_mean_mask_of_its_frames(rng):
    overview, frames = Overview(48), 3001
    likelihood, masks = rng.random((frames, 3), np.float32), rng.random((frames, 257, 1), np.float32)
    for start, stop in [(0, 1001), (1001, frames)]:
        overview.add_likelihood(start, likelihood[start:stop])
        overview.add_masks(start, masks[start:stop])
    in_columns = [np.arange(frames) * 1200 // frames == column for column in range(1200)]
    np.testing.assert_array_equal(overview.likelihood, [likelihood[rows].max(axis=0) for rows in in_columns])
    np.testing.assert_allclose(overview.mask(0), [masks[rows, :, 0].mean(axis=0) for rows in in_columns], atol=1e-6)
