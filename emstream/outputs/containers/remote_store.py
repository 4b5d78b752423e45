"""A Zarr store at a URL, each request of which is retried and fails in words that hold no credentials."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from emstream.outputs.publishing import objects
from emstream.sources.remote import Remote


class RemoteStore(Store):
    """Whole objects only: emstream neither writes nor reads sharded outputs."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, root: Remote, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and self._root.name == other._root.name

    def __repr__(self) -> str:
        return self._root.name

    def with_read_only(self, read_only: bool = False) -> "RemoteStore":
        return RemoteStore(self._root, read_only)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if byte_range is not None:
            raise ValueError("sharded arrays are not read")
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(self._root.child(key).read))
        except FileNotFoundError:
            return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(objects.exists, self._root.child(key))

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(objects.put, self._root.child(key), value.to_bytes())

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(objects.delete, self._root, [key])

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.rstrip("/")
        for key in await asyncio.to_thread(objects.keys, self._root.child(folder)):
            yield f"{folder}/{key}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(objects.entries, self._root.child(prefix.rstrip("/"))):
            yield name
