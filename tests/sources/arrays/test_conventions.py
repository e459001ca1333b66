"""Fill values, valid ranges, packing and flags."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.errors import InputError
from tests.tolerances import SINGLE_PRECISION, assert_close

NAN = np.nan
i2, f4 = np.int16, np.float32


def row(array):
    return array.values[0, :, 0]


@pytest.mark.parametrize("repeats", [1, 1000], ids=["read at once", "lazy"])
@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("stored", "attrs", "n_gaps"),
    [
        (f4([1, 9.969209968386869e36, 3, 4]), {}, 1),
        (i2([1, -32767, 3, 4]), {"scale_factor": f4(0.1)}, 1),
        (i2([-32766, -32767, 3, -32765]), {"_FillValue": i2(3)}, 1),
        (np.int32([1, -2147483647, 3, 4]), {}, 1),
        (f4([0, 0.1, 0.2, -5]), {"valid_range": f4([0, 0.1])}, 2),
        (f4([0, 1, 2, 3]), {"valid_min": f4(1)}, 1),
        (
            i2([-1, 0, 7, 8]),
            {"valid_range": i2([0, 7]), "scale_factor": f4(0.01), "add_offset": f4(273.15)},
            2,
        ),
        (i2([-1, 0, 7, 8]), {"valid_max": i2(7), "scale_factor": -0.3}, 1),
        (f4([1, -1, -2, -3]), {"_FillValue": f4(-1), "missing_value": f4([-2, -3])}, 3),
        (i2([1, -7, -6, -5]), {"_Unsigned": "true", "valid_range": i2([0, -6]), "scale_factor": 0.5}, 1),
    ],
)
def test_gaps_are_those_of_the_reference_library(netcdf, stored, attrs, n_gaps, format, repeats):
    path = netcdf(format=format, x=("station time", np.tile(stored, (2, repeats)), attrs))
    with netCDF4.Dataset(path) as file:
        expected = file["x"][:].astype(float).filled(NAN)
    assert np.isnan(expected[0, :4]).sum() == n_gaps
    assert_close(qs.open_series(path).values[..., 0], expected, SINGLE_PRECISION)


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (f4([1, -999.9, 3]), {"missing_value": -999.9}, [1, NAN, 3]),
        (f4([1, -999, 3]), {"missing_value": "-999"}, [1, NAN, 3]),
        (f4([0, 0.1, 3]), {"valid_range": "0, 0.1"}, [0, 0.1, NAN]),
        (f4([1, 2, 3]), {"valid_range": f4([9, 0])}, [1, 2, 3]),
        (i2([-10, 500, 1010]), {"valid_range": f4([0, 100]), "scale_factor": 0.1}, [NAN, 50, NAN]),
        (i2([7000, 8000, 9000]), {"valid_range": f4([7500, 9000]), "scale_factor": 0.02}, [NAN, 160, 180]),
    ],
)
def test_attributes_of_the_wrong_type_are_read_as_meant(netcdf, stored, attrs, expected):
    assert_close(row(qs.open_series(netcdf(x=("station time", [stored], attrs)))), expected, SINGLE_PRECISION)


@pytest.mark.parametrize("how", [{}, {"engine": "scipy"}, {"chunks": {}}, {"decode_cf": False}])
def test_a_dataset_that_the_caller_opened_is_read_alike(netcdf, how):
    path = netcdf(
        format="NETCDF3_CLASSIC",
        x=("station time", i2([[1, -32767, 3, 50]]), {"valid_max": i2(9), "scale_factor": 2.0}),
    )
    with xr.open_dataset(path, **how) as data:
        assert_close(row(qs.open_series(data)), [2, NAN, 6, NAN])


def test_a_range_that_outlived_a_change_of_units_blanks_nothing(netcdf):
    kelvin = xr.load_dataset(netcdf(x=("station time", [[280.0, 290.0]], {"valid_min": 200.0}))).x
    with pytest.warns(qs.QcdstreamWarning, match="outside its valid range"):
        assert_close(row(qs.open_series((kelvin - 273).assign_attrs(kelvin.attrs))), [7, 17])


def test_a_declared_marker_in_single_beside_double_precision(netcdf):
    path = netcdf(x=("station time", f4([[1, -999.9]])), y=("station time", [[-999.9, 2]]))
    assert_close(qs.open_series(path, missing_values=-999.9)[0], [[1, NAN], [NAN, 2]])


@pytest.fixture(params=[1, 2000], ids=["read at once", "lazy"])
def flagged(netcdf, request):
    def tiled(values):
        return np.tile(values, (2, request.param))

    return netcdf(
        temp=("station time", tiled([1.0, 2, 3, 4]), {"ancillary_variables": "state error absent"}),
        state=(
            "time station",
            tiled(np.int8([1, 4, 1, 3])).T,
            {"flag_values": np.int8([1, 3, 4]), "flag_meanings": "good suspect bad"},
        ),
        error=("station time", tiled([4.0, 4, 4, 4])),
        flow=("station time", tiled([5.0, 6, 7, 8])),
        flow_qc=(
            "station time",
            tiled(np.uint8([0, 1, 2, 3])),
            {"flag_masks": np.uint8([1, 2]), "flag_meanings": "low_battery iced"},
        ),
    )


@pytest.mark.parametrize(
    ("bad", "temp", "flow"),
    [
        ([], [1, 2, 3, 4], [5, 6, 7, 8]),
        (4, [1, NAN, 3, 4], [5, 6, 7, 8]),
        ("Bad,suspect", [1, NAN, 3, NAN], [5, 6, 7, 8]),
        ("iced", [1, 2, 3, 4], [5, 6, NAN, NAN]),
    ],
)
def test_flags_are_no_readings_and_blank_their_own(flagged, bad, temp, flow):
    array = qs.open_series(flagged, bad_flags=bad)
    assert list(array["variable"].values) == ["temp", "flow"]
    assert_close(array[1, :4].T, [temp, flow])


def test_flags_follow_a_new_name_and_can_be_asked_for(flagged):
    array = qs.open_series(flagged, rename={"temp": "t", "state": "s"}, variables="t,s", bad_flags="bad")
    assert_close(array[0, :4].T, [[1, NAN, 3, 4], [1, 4, 1, 3]])
    with pytest.raises(InputError, match=r"means 'broken'.*'suspect'"):
        qs.open_series(flagged, bad_flags="broken")
    with pytest.raises(InputError, match=r"two variables.*'flow'"):
        qs.open_series(flagged, rename={"temp": "flow"})


def test_flags_that_are_letters(netcdf):
    path = netcdf(x=("station time", [[1.0, 2, 3]]), x_QC=("station time", np.array([list("1 4")], "S1")))
    assert_close(row(qs.open_series(path, bad_flags=4)), [1, 2, NAN])


@pytest.mark.parametrize("option", [{"bad_flags": 4}, {"rename": {"tmp": "t"}}])
def test_an_option_that_meets_nothing_is_warned_of(truth, option):
    with pytest.warns(qs.QcdstreamWarning, match="has no effect"):
        qs.open_series(truth, **option)


def test_labels_along_a_variable_dimension_are_renamed(truth):
    assert list(qs.open_series(truth, rename="temp=t")["variable"].values) == ["t", "load"]


@pytest.mark.parametrize(
    ("zarr_format", "fill", "attrs", "expected"),
    [
        (2, 0, {}, [0, 5, 0, 0]),
        (2, 0, {"_FillValue": 0}, [NAN, 5, NAN, NAN]),
        (2, -9999, {}, [0, 5, NAN, NAN]),
        (3, 0, {}, [0, 5, 0, 0]),
        (3, -9999, {}, [0, 5, NAN, NAN]),
        (3, 0, {"valid_min": 1, "scale_factor": 2.0}, [NAN, 10, NAN, NAN]),
    ],
)
@pytest.mark.parametrize("form", ["group", "member", "bare", "object"])
def test_zarr_fill_values(tmp_path, zarr_format, fill, attrs, expected, form):
    layout = {"shape": (1, 4), "chunks": (1, 2), "dtype": "i2", "fill_value": fill, "attributes": attrs}
    if form in ("group", "member"):
        dims = ["station", "time"]
        layout |= (
            {"attributes": attrs | {"_ARRAY_DIMENSIONS": dims}}
            if zarr_format == 2
            else {"dimension_names": dims}
        )
        array = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format).create_array("rain", **layout)
    else:
        array = zarr.create_array(tmp_path, zarr_format=zarr_format, **layout)
    array[0, :2] = [0, 5]
    source = {"member": tmp_path / "rain", "object": array}.get(form, tmp_path)
    assert_close(row(qs.open_series(source)), expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_one_array_of_a_store_keeps_its_labels_and_packing(truth, tmp_path, zarr_format):
    data = (
        truth.assign_coords(series=truth.series.astype(object)).to_dataset("variable").transpose("time", ...)
    )
    packing = {"temp": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}}
    data.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, consolidated=False, encoding=packing)
    xr.testing.assert_allclose(qs.open_series(tmp_path / "a.zarr/temp"), truth.sel(variable=["temp"]))
    (tmp_path / "a.zarr/temp").rename(tmp_path / "alone")
    assert_close(qs.open_series(tmp_path / "alone"), truth.sel(variable=["temp"]))


@pytest.mark.parametrize("chunks", [None, {"time": 3}])
def test_directions_are_averaged_around_the_circle(chunks):
    turning = (("station", "time"), [[350.0, 30, 80, 100]])
    data = xr.Dataset(
        {"wind_dir": turning, "x": turning, "y": (*turning, {"standard_name": "wind_from_direction"})}
    )
    array = qs.open_series(data.chunk(chunks) if chunks else data, resample=2)
    assert_close(array[0].T, [[10, 90], [190, 90], [10, 90]], 1e-9)
