"""The former home of these names."""

from emstream.solvers.online.sketch import online_width
from emstream.solvers.online.start import OnlineStart

__all__ = ["OnlineStart", "online_width"]
