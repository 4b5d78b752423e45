"""EOFs of detrended monthly anomalies with xarray and xeofs, in RAM and in float32, from the files to the scores.

python -m benchmarks.xeofs_recipe MODEL FILE...
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.inputs.spectra import Spectrum

K = 5


def recipe(paths: list[str]) -> Spectrum:
    """The components are given over the whole grid, with zero for land."""
    import xarray as xr
    from xeofs.single import EOF

    sst = xr.open_mfdataset(paths).sst.load()
    sst = sst.groupby("time.month") - sst.groupby("time.month").mean()
    days = (sst.time - sst.time[0]) / np.timedelta64(1, "D")
    days = (days - days.mean()).astype(np.float32)
    sst -= days * (xr.dot(days, sst) / xr.dot(days, days))  # far quicker than polyfit, which works in float64
    eofs = EOF(n_modes=K, use_coslat=True, random_state=0).fit(sst.drop_vars("month"), dim="time")
    eofs.scores().drop_attrs().to_netcdf("pcs.nc")
    components = eofs.components().reindex(lat=sst.lat, lon=sst.lon).transpose("mode", "lat", "lon").fillna(0)
    return Spectrum(eofs.explained_variance().to_numpy(), components.to_numpy().reshape(K, -1))


if __name__ == "__main__":
    recipe(sys.argv[2:]).save(Path(sys.argv[1]))
    print("{}")
