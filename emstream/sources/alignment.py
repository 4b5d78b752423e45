"""Values with the axes that they had."""

from emstream.sources.layout import Labelled

__all__ = ["Labelled"]
