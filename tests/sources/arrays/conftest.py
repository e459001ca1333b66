import netCDF4
import numpy as np
import pytest


@pytest.fixture
def netcdf(tmp_path):
    """Writes (dimensions, values, attributes) by name, exactly as given, with the reference library."""

    def write(name="a.nc", /, format="NETCDF4", **variables):
        with netCDF4.Dataset(tmp_path / name, "w", format=format) as file:
            for key, (dims, values, *attrs) in variables.items():
                dims, values, attrs = dims.split(), np.asarray(values), dict(*attrs)
                if format != "NETCDF4" and values.dtype.kind == "U":  # netCDF 3 has only characters
                    dims, values = [*dims, "letter"], values.astype("S")[..., None].view("S1")
                elif format == "NETCDF3_CLASSIC" and values.dtype == np.int64:
                    values = values.astype(np.int32)
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                kind = str if values.dtype.kind == "U" else values.dtype
                variable = file.createVariable(key, kind, dims, fill_value=attrs.pop("_FillValue", None))
                variable.set_auto_maskandscale(False)
                variable[:] = values
                variable.setncatts(attrs)
        return tmp_path / name

    return write
