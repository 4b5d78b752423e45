"""Rough seconds per decoded GiB on one thread. Constants, not timings: a plan must not vary from run to run."""

IN_MEMORY = 0.0
UNCOMPRESSED = 0.15
FAST_CODEC = 1.0
SLOW_CODEC = 2.5
REMOTE = 10.0
