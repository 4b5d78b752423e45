"""Between our folders and zarr's stores, in both directions."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync

from emstream.sources.stores.folders import Folder, Listing


class FolderStore(Store):
    """Lets zarr read an array's objects, and nothing else, from a folder."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, folder: Folder) -> None:
        super().__init__(read_only=True)
        self._folder = folder

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        data = await asyncio.to_thread(self._folder.get, key, *_bounds(byte_range))
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key, default_buffer_prototype()) is not None

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise PermissionError("An input's objects are only read, by key.")

    set = delete = list = list_prefix = list_dir = _refuse


class HeldFolder(Folder):
    """A caller's own zarr store, which has no location to open again."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.name = f"Zarr {type(store).__name__}"

    @property
    def listable(self) -> bool:
        return self.store.supports_listing

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        buffer = sync(self.store.get(key, default_buffer_prototype()))
        return None if buffer is None else buffer.to_bytes()[start:stop]

    def holds(self, key: str) -> bool:
        return sync(self.store.get(key, default_buffer_prototype())) is not None  # a view's `exists` may know less

    def folders(self, prefix: str) -> list[str]:
        return list(self._collect(self.store.list_dir(prefix)))

    def objects(self, prefix: str) -> Listing:
        return ((key, None) for key in self._collect(self.store.list_prefix(f"{prefix}/" if prefix else "")))

    def _collect(self, keys: AsyncIterator[str]) -> tuple[str, ...]:
        return collect_aiterator(keys) if self.listable else ()


def _bounds(request: ByteRequest | None) -> tuple[int | None, int | None]:
    if request is None:
        return None, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    return (request.offset if isinstance(request, OffsetByteRequest) else -request.suffix), None
