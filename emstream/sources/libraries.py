"""Recognising the objects of other libraries without importing them."""

import sys


def is_instance(data: object, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: an object cannot be of a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, name, ()) for name in classes))
