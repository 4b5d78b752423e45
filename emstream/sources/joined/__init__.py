"""Many sources as one matrix: one below the other, side by side, or each as one sample."""

from emstream.sources.joined.stacked import JoinedSource

__all__ = ["JoinedSource"]
