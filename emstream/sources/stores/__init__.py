"""Binary containers of named arrays: HDF5, Zarr, NetCDF-3, NumPy and MATLAB files."""
