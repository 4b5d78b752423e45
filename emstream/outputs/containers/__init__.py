"""HDF5 and Zarr as groups of named arrays with dimensions."""
