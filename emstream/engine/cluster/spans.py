"""Dividing a pass into tasks without changing the order in which its statistics merge.

A span is a slice of the pass's blocks that can be summed apart: a whole subtree of the merge tree, or the first few
subtrees of a group. The last span may reach past the last block.
"""

from collections.abc import Iterator

from emstream.arrays import divide_up
from emstream.engine.memory import MIB
from emstream.engine.statistics import FAN_IN

_TASKS_PER_THREAD = 6  # so that a slow thread can take fewer, and a lost one loses little
_LEAST_THREADS = 2  # so that a cluster of one has work for a second
_AMPLE_TASK_BYTES = 2048 * MIB  # of data
_DATA_PER_RESULT = 1024  # a longer pass gets further tasks only while their statistics are negligible beside their data
_MOST_TASKS = 10_000
MOST_FETCHED = 64  # results that the client fetches in a pass


def task_count(threads: int, data_bytes: int, result_bytes: int) -> int:
    """Each task sends one result, so the count follows the cluster's size, and the data's only when tasks get long."""
    for_balance = _TASKS_PER_THREAD * max(threads, _LEAST_THREADS)
    for_length = data_bytes // max(_AMPLE_TASK_BYTES, _DATA_PER_RESULT * result_bytes)
    return max(for_balance, min(for_length, _MOST_TASKS))


def parts_of_pass(blocks: int, done: int, tasks: int) -> Iterator[tuple[slice, ...]]:
    """The spans of the tasks after the first `done` blocks, in parts that each give the client one result."""
    for part in divide(0, blocks, min(tasks, MOST_FETCHED)):
        if part.start < done:
            yield from ((span,) for span in _subtrees(done, part.stop) if span.start < blocks)
        elif tasks <= MOST_FETCHED:
            yield (part,)
        else:
            length = min(part.stop, blocks) - part.start
            yield tuple(divide(part.start, length, max(round(tasks * length / blocks), 1)))


def divide(start: int, length: int, count: int) -> Iterator[slice]:
    """About `count` spans. Each group of subtrees gets its share: its first few as one span, and the others singly."""
    subtree = 1
    while divide_up(length, subtree * FAN_IN) > count:
        subtree *= FAN_IN
    subtrees = divide_up(length, subtree)
    for first in range(0, subtrees, FAN_IN):
        end = min(first + FAN_IN, subtrees)
        share = max(count * end // subtrees - count * first // subtrees, 1)
        first_single = max(end - share + 1, first + 1)
        yield slice(start + first * subtree, start + first_single * subtree)
        for place in range(first_single, end):
            yield slice(start + place * subtree, start + (place + 1) * subtree)


def _subtrees(start: int, stop: int) -> Iterator[slice]:
    """The largest whole subtrees, for a pass that resumes within a part."""
    while start < stop:
        size = 1
        while start % (size * FAN_IN) == 0 and start + size * FAN_IN <= stop:
            size *= FAN_IN
        yield slice(start, start + size)
        start += size
