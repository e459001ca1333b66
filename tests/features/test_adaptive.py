import numpy as np

from qcdstream.features.adaptive import lag_window


def test_weights_follow_the_shares_of_signal_in_a_feature_and_its_lag():
    variance = np.array([[[9, 4], [9, 9]], [[4, 4], [1, 1]], [[1, 1], [1, 1]]], dtype=float)
    noise = np.array([[[0, 1], [0, 0]], [[1, 2], [2, 0]], [[0, 2], [2, 2]]], dtype=float)
    by_feature = np.sqrt([[[0, 0.75], [0, 0]], [[0.75, 0.5], [0, 1]], [[1, 0], [0, 0]]])
    by_lag = np.array([1 - 1.1 / 4, 1 - 1.1 / 2, 0])
    np.testing.assert_allclose(
        lag_window(variance, noise, np.arange(3), 100), by_feature * by_lag[:, None, None]
    )


def test_the_margin_gives_way_where_no_lag_clears_it():
    noise = np.array([2, 0.96, 2])[:, None, None] * np.ones((3, 2, 2))
    np.testing.assert_allclose(
        lag_window(np.ones((3, 2, 2)), noise, np.arange(3), 100)[:, 0, 1], [0, 0.2 * 0.04, 0]
    )


def test_without_any_signal_the_window_is_the_papers():
    weights = lag_window(np.ones((4, 2, 2)), np.full((4, 2, 2), 2.0), np.arange(4), 100)
    np.testing.assert_allclose(weights[:, 0, 1], np.sinc([0, 0.1, 0.2, 0.3]))
