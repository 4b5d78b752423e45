"""Sending a job to the cluster. What stays the same from pass to pass is sent once."""

from __future__ import annotations  # older versions of Dask cannot subscript Future

import pickle
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Future

from emstream.engine.cluster.serialisation import Packer, Packet, size_of, stamp
from emstream.engine.cluster.tasks import Label
from emstream.engine.dataset import Dataset
from emstream.errors import InputError
from emstream.sources.source import Source


@dataclass(frozen=True, eq=False)
class Shipment:
    """An object on the cluster."""

    contents: Any
    label: Label
    future: Future[Packet]
    size: int
    needs: tuple[Shipment, ...]  # the parts that travelled apart, each after those that it needs itself

    @property
    def name(self) -> str:
        return self.label.name

    @property
    def whole(self) -> tuple[Shipment, ...]:
        return (*self.needs, self)


class Shipper:
    """`holders_for` gives the workers that can take in a packet of some size, or refuses it."""

    def __init__(self, client: Any, holders_for: Callable[[int], list[str]]) -> None:
        self._client, self._holders_for = client, holders_for
        self.lasting: dict[int, Shipment] = {}  # sources and datasets, by identity

    def send(self, contents: object) -> Shipment:
        needs: dict[str, Shipment] = {}
        whole_source = isinstance(contents, Source)

        def name_of(part: object) -> str | None:
            if whole_source or part is contents or not isinstance(part, Source | Dataset):
                return None
            if id(part) not in self.lasting:
                self.lasting[id(part)] = self.send(part)
            needs.update((each.name, each) for each in self.lasting[id(part)].whole)
            return self.lasting[id(part)].name

        packer = Packer(name_of, exact=not whole_source)  # a source puts its rows in order as it reads them
        try:
            packet = packer.pack(contents)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Cannot send {getattr(contents, 'name', 'this job')} to the workers ({error}). "
                "Give the data by its path or URL, or run without a cluster."
            ) from None
        label = Label(uuid.uuid4().hex, {path: stamp(path) for path in packer.paths})
        return Shipment(contents, label, self.upload(packet), size_of(packet), tuple(needs.values()))

    def upload(self, packet: Packet) -> Future[Packet]:
        """As a task's result, which unlike scattered data outlives the worker that holds it."""
        holders = self._holders_for(size_of(packet))
        key = (new_name("packet"), 0)  # a group of its own: Dask does not queue the tasks that depend on a large one
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Packet] = self._client.submit(
                list, packet, key=key, workers=holders, allow_other_workers=True
            )
        return future


def new_name(kind: str) -> str:
    """For a task, or a group of tasks."""
    return f"emstream_{kind}-{uuid.uuid4().hex}"
