import shutil

import numpy as np
import pytest

import qcdstream as qs
from qcdstream.features.method import Method
from qcdstream.pipeline.cluster import plan as cluster_plan
from tests.incidental import undescribed
from tests.tolerances import REFIT, assert_close

pytestmark = undescribed


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Runs into one output, and returns the result with the number of series that had to be encoded."""
    sizes, encode = [], Method.encode

    def counted(method, block):
        if method.options.min_coverage:  # not the few series that every run checks in parts
            sizes.append(len(block))
        return encode(method, block)

    monkeypatch.setattr(Method, "encode", counted)

    def run(series, **options):
        sizes.clear()
        return qs.cluster(series, **{"n_clusters": 3, "output": tmp_path, "block_size": 20} | options), sum(
            sizes
        )

    return run


def test_only_appended_blocks_are_encoded(job, three_kinds, fitted):
    assert job(three_kinds[:40])[1] == 40
    result, n_encoded = job(three_kinds)
    assert n_encoded == 20
    assert_close(np.sort(result.membership), np.sort(fitted.membership), REFIT)


def test_nothing_changed_commits_nothing(job, three_kinds, tmp_path, caplog):
    first, _ = job(three_kinds)
    with caplog.at_level("INFO", "qcdstream"):
        again, n_encoded = job(three_kinds)
    assert (again.run, n_encoded) == (first.run, 0)
    assert "Nothing has changed" in caplog.text
    assert job(three_kinds, block_size=23)[0].run == first.run
    assert [path.name for path in (tmp_path / "runs").iterdir()] == [first.run]


def test_no_change_is_served_from_a_stale_block(job, three_kinds):
    runs = {job(three_kinds)[0].run}
    changed = three_kinds.copy()
    changed[33, 500, 1] += 1e-9
    for series, options, expected in [
        (changed, {}, 20),
        (changed, {"levels": [0.2, 0.5, 0.8]}, 60),
        (changed, {"transform": "difference"}, 60),
        (changed, {"fuzziness": 1.5}, 0),
        (changed, {"missing_values": [-999]}, 0),
        (changed, {}, 0),
        (changed.assign_coords(truth=changed.truth + 1), {}, 0),
        (changed.assign_coords(truth=changed.truth + 1, time=changed.time + 1), {}, 0),
    ]:
        result, n_encoded = job(series, **options)
        assert n_encoded == expected
        assert result.run not in runs
        runs.add(result.run)


def test_a_damaged_block_is_encoded_again(job, three_kinds, tmp_path):
    job(three_kinds)
    first, second, *_ = (tmp_path / "features").glob("*.block")
    first.write_bytes(first.read_bytes()[:-100])
    second.write_bytes(second.read_bytes().replace(b"\xff", b"\xfe", 1))
    assert job(three_kinds, seed=1)[1] == 40


def test_blocks_may_be_deleted_while_a_job_runs(job, three_kinds, fitted, tmp_path, monkeypatch):
    fit_collection = cluster_plan.fit_collection

    def delete_once(*args):
        monkeypatch.setattr(cluster_plan, "fit_collection", fit_collection)
        shutil.rmtree(tmp_path / "features")
        return fit_collection(*args)

    monkeypatch.setattr(cluster_plan, "fit_collection", delete_once)
    result, n_encoded = job(three_kinds)
    assert n_encoded == 120
    assert_close(result.membership, fitted.membership, REFIT)
