"""The executor on dask.distributed. Importing any module here may import Dask."""
