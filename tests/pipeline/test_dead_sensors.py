"""What a job says of sensors that are stuck or dead, and that it says nothing of those that are truly off."""

import numpy as np
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources.series.flat_runs import flat_run_warnings
from tests.incidental import may_find_no_structure, undescribed

pytestmark = undescribed

LENGTH = 1200
OUTAGES = np.isin(np.arange(LENGTH) // 30, [3, 4, 17, 31])


def wavy(level, spread):
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(LENGTH) / 9 + random.uniform(0, 6, (12, 1)))
    return level + spread * (waves + random.normal(0, 0.3, waves.shape))


def warned(rows):
    return " ".join(flat_run_warnings(rows[..., None], ["x"]))


@may_find_no_structure
@pytest.mark.parametrize("options", [{}, {"views": "all"}, {"method": "wavelet"}])
def test_a_job_warns_of_outages_written_as_zero(cluster, options):
    speeds = wavy(45, 8)
    speeds[::2, OUTAGES] = 0
    with pytest.warns(qs.QcdstreamWarning, match=r"In 6 of the 12 .* exactly 0 .*missing_values=\[0\]"):
        cluster(speeds, n_clusters=2, **options)


@may_find_no_structure
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("views", [None, "all"])
def test_constant_but_for_rounding_is_constant(dtype, views):
    values = wavy(20, 2).astype(dtype)
    values[0] = np.where(np.arange(LENGTH) % 3, dtype(21.7), np.nextafter(dtype(21.7), dtype(0)))
    values[1] = 1000 + values[1] * (1e-3 if dtype == np.float32 else 1e-8)  # small changes, but real
    with pytest.warns(qs.QcdstreamWarning, match="1 with a constant variable"):
        result = qs.cluster(values, n_clusters=2, n_init=5, views=views)
    assert np.flatnonzero(result.label < 0).tolist() == [0]


def test_each_kind_of_dead_stretch_is_found_and_the_advice_removes_it():
    marked, frozen, cold, skewed = wavy(45, 8), wavy(45, 8), wavy(2, 6), np.exp(wavy(3, 1))
    marked[:3, OUTAGES], cold[:3, OUTAGES], skewed[:3, OUTAGES] = 85, 0, 0
    frozen[:3, 300:500] = frozen[:3].mean(axis=1, keepdims=True)
    for rows in (marked, frozen, cold, skewed):
        assert "In 3 of the 12" in warned(rows)
        assert "missing_values" in warned(rows)
        assert not warned(qs.open_series(rows, stuck_after=12).values[..., 0])


def test_sensors_that_are_truly_off_get_no_warning():
    random, steps = np.random.default_rng(0), np.arange(LENGTH)
    solar = np.sin(steps * 2 * np.pi / 48).clip(0) * random.uniform(0.5, 1, (12, LENGTH))
    rain = wavy(-1, 1).clip(0).round(1)
    shifts = wavy(500, 20) * (steps % 168 < 120)
    machines = wavy(500, 20) * (random.random((12, LENGTH // 40)) < 0.5).repeat(40, axis=1)
    humidity = wavy(95, 10).clip(max=100)
    assert [warned(rows) for rows in (solar, rain, shifts, machines, humidity)] == [""] * 5


def test_no_labelled_collection_gets_a_warning(real_data):
    paths = sorted(
        path
        for name in ("labelled", "labelled_more", "archive")
        for path in real_data.parent.glob(f"{name}/*.nc")
    )
    assert paths
    for path in paths:
        with xr.open_dataset(path, create_default_indexes=False) as data:
            values = data["value"].values[:: len(data["value"]) // 64 + 1]  # netCDF is slow to skip rows
        assert flat_run_warnings(values, [path.stem] * values.shape[2]) == []
