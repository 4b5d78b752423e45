"""Job files: fits that run unattended, skip what is unchanged, and leave a record. See docs/jobs.md."""

from emstream.jobs.batch import Batch, run

__all__ = ["Batch", "run"]
