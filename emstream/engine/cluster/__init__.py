"""The executor on dask.distributed. Importing any module here may import Dask."""

import gc
import sys


def _import_dask() -> None:
    """Without the collector, which would go through Dask's many lasting objects again and again."""
    gc.disable()
    try:
        import distributed  # noqa: F401
    finally:
        gc.freeze()
        gc.unfreeze()  # together they move everything to the oldest generation, unvisited
        gc.enable()


if "distributed" not in sys.modules and gc.isenabled() and not gc.get_freeze_count():
    _import_dask()
