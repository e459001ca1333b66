import numpy as np
import pytest
from scipy.linalg import subspace_angles

from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import ThreadRunner
from qcdstream.pca.fit import components_of, fit_components, route
from qcdstream.pca.matrix import BlockMatrix, RowReader
from qcdstream.slices import spans
from tests.tolerances import assert_close

SHAPES = {"covariance": (900, 40), "gram": (60, 5000), "refinement": (700, 500)}


def spiked(n_rows, n_columns):
    """Two strong components, then noise, whose variances are nearly equal and so hard to separate."""
    random = np.random.default_rng(0)
    signal = random.standard_normal((n_rows, 2)) * [1, 0.5] @ random.standard_normal((2, n_columns))
    return (10 + signal + random.standard_normal((n_rows, n_columns))).astype(np.float32)


@pytest.mark.parametrize(("block_size", "runner"), [(1000, Runner), (7, Runner), (29, ThreadRunner)])
@pytest.mark.parametrize("name", SHAPES)
def test_every_route_and_blocking_gives_exact_pca(name, block_size, runner):
    rows, runner = spiked(*SHAPES[name]), runner()
    assert route(*rows.shape, 4) == name
    blocks = [rows[:1], *(rows[1:][span] for span in spans(len(rows) - 1, block_size))]
    reader = RowReader(np.asarray, rows.shape[1], 25 * rows[0].nbytes)
    matrix = BlockMatrix([runner.share(block) for block in blocks], [len(block) for block in blocks], reader)
    found = runner.compute(fit_components(runner, matrix, 4))

    centred = rows - rows.mean(axis=0, dtype=float)
    _, singular, axes = np.linalg.svd(centred, full_matrices=False)
    variances = singular**2 / (len(rows) - 1)
    assert found.converged
    assert subspace_angles(found.loadings.T.astype(float), axes[:4].T).max() < 1e-4
    np.testing.assert_allclose(found.variances, variances[:4], rtol=1e-5)
    assert found.total_variance == pytest.approx(variances.sum(), rel=1e-6)
    assert (found.loadings.max(axis=1) > -found.loadings.min(axis=1)).all()
    scores, missed = found.project(rows)
    np.testing.assert_allclose(missed, np.sum((centred - scores @ found.loadings) ** 2, axis=1), rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES.values())
def test_components_that_do_not_exist_are_not_invented(shape):
    rows = spiked(3, shape[1])[np.arange(shape[0]) % 3]
    found = components_of(rows, 5)
    assert len(found.variances) == 2
    assert_close(found.project(rows)[1], 0)
