import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA

from qcdstream.features.rivals.vpca import fit_vpca, vpca_features


def test_vpca_distance_is_the_spatially_weighted_one(rng):
    values = rng.normal(size=(12, 30, 3))
    values[..., 1] = values[..., 1].cumsum(axis=1)
    mean, projection = fit_vpca(values)
    kept = min(PCA(0.9).fit(values[..., a]).n_components_ for a in range(3))
    assert projection.shape == (3, 30, kept)

    reduced = np.hstack([PCA(kept).fit_transform(values[..., a]) for a in range(3)])
    places, width = np.array(list(np.ndindex(3, kept))), 1 - 1 / kept
    weights = stats.multivariate_normal([0, 0], width**2).pdf(places[:, None] - places)
    difference, features = reduced[1:] - reduced[0], vpca_features(values, mean, projection)
    np.testing.assert_allclose(
        ((features[1:] - features[0]) ** 2).sum(axis=1), np.vecdot(difference @ weights, difference)
    )


def test_vpca_with_one_component_keeps_plain_distances(rng):
    values = rng.normal(size=(8, 1, 2)) * rng.normal(size=(1, 20, 2))
    features = vpca_features(values, *fit_vpca(values))
    assert features.shape == (8, 2)
    assert np.linalg.norm(features[0] - features[1]) == pytest.approx(np.linalg.norm(values[0] - values[1]))
