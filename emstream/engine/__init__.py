"""Passes: blocks, merge order, executors, memory, checkpoints and the one driver."""
