"""HDF5 files, and so NetCDF-4, MATLAB 7.3, AnnData and the others built on it."""
