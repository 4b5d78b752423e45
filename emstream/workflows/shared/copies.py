"""Reading a slow store once: a copy in row order if its chunks are too tall, and else a cache of its blocks.

Either lasts as long as the data is open, and so serves every pass of a command: learning, fitting and the scores.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

from emstream.engine.driver import SMALL_DATA
from emstream.engine.events import Copied
from emstream.engine.executor import Executor
from emstream.engine.machine import allowed_memory
from emstream.engine.memory import Budget, Footprint
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.caching.cache import Cache, Policy
from emstream.sources.caching.cached import CachedSource
from emstream.sources.caching.shelves import bytes_of
from emstream.sources.decoding.temporary import scratch_space
from emstream.sources.read_costs import FAST_CODEC, REMOTE, UNCOMPRESSED
from emstream.sources.remote import is_url
from emstream.sources.source import Source
from emstream.text import format_bytes
from emstream.workflows.shared.context import Context


class Copies:
    """What stands in for each source."""

    def __init__(self) -> None:
        self.in_row_order: dict[Source, Source] = {}
        self.cached: dict[Source, CachedSource] = {}
        self.reads_again = False  # whether a pass is known to follow the fit

    def for_passes(
        self, source: Source, executor: Executor, context: Context, by_rows: bool = True, one_pass: bool = False
    ) -> Source:
        """The source for many passes. `one_pass` says that one will do, unless the data has gaps."""
        if by_rows and too_tall(source, executor.budget):
            return self.for_one_pass(source, executor, context)
        one_pass = one_pass and not self.reads_again
        if source not in self.cached and (policy := _policy(source, context, one_pass)) is not None:
            self.cached[source] = CachedSource(source, Cache(policy))
            _announce(self.cached[source], executor, context)
        if source in self.cached and not one_pass:
            self.cached[source].cache.awaits_gap = False
        return self.cached.get(source, source)

    def for_one_pass(self, source: Source, executor: Executor, context: Context) -> Source:
        """A copy in row order if the source is too tall, and else the source with any cache that it has."""
        if source not in self.in_row_order and too_tall(source, executor.budget):
            self.in_row_order[source] = _copied(source, executor, context)
        return self.in_row_order.get(source) or self.cached.get(source, source)

    def discard(self) -> None:
        """Let go of every file."""
        for copy in self.in_row_order.values():
            copy.close()
        for cached in self.cached.values():
            cached.cache.discard()


_copies: ContextVar[Copies | None] = ContextVar("copies", default=None)


@contextmanager
def keeping_copies(context: Context) -> Iterator[Copies]:
    """Copies and caches last until the outermost of these ends."""
    if (copies := _copies.get()) is not None:
        yield copies
        return
    token = _copies.set(copies := Copies())
    try:
        with scratch_space(_named_folder(context), lambda task, fraction: context.listener(Copied(task, fraction))):
            yield copies
        for cached in copies.cached.values():
            _say_what_became_of(cached.cache, context)
    finally:
        _copies.reset(token)
        copies.discard()


@contextmanager
def in_row_order(source: Source, executor: Executor, context: Context, again: bool = False) -> Iterator[Source]:
    """The source for a pass over its rows; with `again`, for many."""
    with keeping_copies(context) as copies:
        yield (copies.for_passes if again else copies.for_one_pass)(source, executor, context)


def too_tall(source: Source, budget: Budget) -> bool:
    """Whether the smallest block of rows that can be read would crowd the memory."""
    rows = min(source.storage.row_chunk, source.shape[0])
    return rows > 16 and source.read_bytes(rows, source.shape[1]) > budget.allowance // 2


def _copied(source: Source, executor: Executor, context: Context) -> Source:
    from emstream.sources.staging import restage

    context.say(f"{source.name} is not stored by rows. Copying it once, to a temporary file.")
    budget = executor.budget
    room = budget.allowance // 2
    if executor.local:
        return restage(source, room)
    room = min(room, (budget.cap - budget.baseline) // 2)  # a worker may have less memory than the plan allows
    return restage(source, room, partial(executor.call, footprint=Footprint(worker=room)))


def require_cache_folder(source: Source, context: Context) -> None:
    """Refuses a folder that was named for this source's cache, if this machine cannot use it."""
    policy = _policy(source, context, one_pass=False)
    if policy is not None and policy.folder and (obstacle := policy.room().obstacle):
        raise InputError(f"{named('cache')} cannot use {policy.folder}: {obstacle}. Name another folder.")


def _named_folder(context: Context) -> str | None:
    choice = context.read.cache
    if is_url(os.fspath(choice)):
        raise InputError(f"{named('cache')} is {choice}, but must be a folder on a local disk, auto or off.")
    return None if choice in ("auto", "off") else os.path.abspath(os.path.expanduser(choice))


def _policy(source: Source, context: Context, one_pass: bool) -> Policy | None:
    """None if a cache would not pay."""
    cost, folder = source.storage.read_cost, _named_folder(context)
    if context.read.cache == "off" or cost <= UNCOMPRESSED or source.keeps_blocks:
        return None
    is_remote = cost >= REMOTE
    if folder is not None:
        return Policy(folder, awaits_gap=one_pass and not is_remote)
    if _size(source) <= SMALL_DATA and not is_remote:
        return None
    # A fast codec outruns most disks, so only what can stay in the page cache is worth keeping.
    most = allowed_memory() // 2 if cost <= FAST_CODEC else None
    return Policy(None, most, awaits_gap=one_pass and not is_remote)


def _size(source: Source) -> int:
    return bytes_of(source.shape, source.dtype, source.storage.nonzeros)


def _announce(cached: CachedSource, executor: Executor, context: Context) -> None:
    cache, size = cached.cache, _size(cached)
    if not executor.local:
        when = "If the data has gaps, each" if cache.policy.awaits_gap else "Each"
        folder = cache.policy.folder or "its temporary folder, as far as half of the free space allows"
        context.say(
            f"{when} worker keeps its part of the decoded data ({format_bytes(size)}) in {folder}. {_choices()}"
        )
        return
    room = cache.room
    require_cache_folder(cached.viewed, context)
    if cache.policy.awaits_gap:
        return
    if room.obstacle:
        context.say(
            f"Every pass reads {cached.name} again, since no cache is kept in {room.folder}: {room.obstacle}. "
            f"Name a folder on disk with {named('cache')}."
        )
        return
    taken = format_bytes(size) if size <= room.size else f"{format_bytes(room.size)} of the {format_bytes(size)}"
    context.say(f"Keeping {taken} of decoded data in {room.folder} until the run ends. {_choices()}")


def _say_what_became_of(cache: Cache, context: Context) -> None:
    if cache.failure:
        context.say(f"Gave up the cache in {cache.room.folder} ({cache.failure}), and read the store instead.")
    elif cache.policy.awaits_gap and cache.used:
        context.say(f"Kept {format_bytes(cache.used)} of decoded data in {cache.room.folder} meanwhile. {_choices()}")


def _choices() -> str:
    return f"{named('cache')} names another folder, or turns this off."
