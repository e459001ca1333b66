import json

import numpy as np
import pytest

from qcdstream import QcdstreamError
from qcdstream.features.rivals.wavelet import default_scales, wavelet_features


def test_wavelet_features_match_waveslim(reference):
    case = json.loads((reference / "wavelet.json").read_text())
    expected = np.concatenate([case["wavelet_variance"], case["wavelet_correlation"]]).ravel()
    np.testing.assert_allclose(wavelet_features(np.array([case["x"]]), 4)[0], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("length", "default", "most"), [(16, 1, 2), (93, 3, 4), (94, 3, 5), (8760, 8, 11)])
def test_wavelet_scales_must_fit_the_series(rng, length, default, most):
    values = rng.normal(size=(2, length, 2))
    assert default_scales(length) == default
    assert np.isfinite(wavelet_features(values, most)).all()
    with pytest.raises(QcdstreamError, match=f"1 to {most} wavelet scales"):
        wavelet_features(values, most + 1)
