"""Sending a job to the cluster. What stays the same from pass to pass is sent once."""

import pickle
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Future

from emstream.engine.cluster.serialisation import Packer, Parcel, size_of, stamp
from emstream.engine.cluster.tasks import Label
from emstream.engine.dataset import Dataset
from emstream.errors import InputError
from emstream.sources.source import Source


@dataclass(frozen=True, eq=False)
class Shipment:
    """An object on the cluster."""

    contents: Any
    label: Label
    future: Future[Parcel]
    size: int
    needs: tuple["Shipment", ...]  # the parts that travelled apart, each after those that it needs itself

    @property
    def name(self) -> str:
        return self.label[0]

    @property
    def whole(self) -> tuple["Shipment", ...]:
        return (*self.needs, self)


class Shipper:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.lasting: dict[int, Shipment] = {}  # sources and datasets, by identity

    def send(self, contents: object, admit: Callable[[int], None]) -> Shipment:
        """`admit` hears each parcel's size first, and may refuse it."""
        needs: dict[str, Shipment] = {}
        whole_source = isinstance(contents, Source)

        def name_of(part: object) -> str | None:
            if whole_source or part is contents or not isinstance(part, Source | Dataset):
                return None
            if id(part) not in self.lasting:
                self.lasting[id(part)] = self.send(part, admit)
            needs.update((each.name, each) for each in self.lasting[id(part)].whole)
            return self.lasting[id(part)].name

        packer = Packer(name_of, exact=not whole_source)  # a source puts its rows in order as it reads them
        try:
            parcel = packer.pack(contents)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Cannot send {getattr(contents, 'name', 'this job')} to the workers ({error}). "
                "Give the data by its path or URL, or run without a cluster."
            ) from None
        admit(size_of(parcel))
        label = (uuid.uuid4().hex, {path: stamp(path) for path in packer.paths})
        return Shipment(contents, label, self.upload(parcel), size_of(parcel), tuple(needs.values()))

    def upload(self, parcel: Parcel) -> Future[Parcel]:
        """As a task's result, which unlike scattered data outlives the worker that holds it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Parcel] = self._client.submit(list, parcel, key=new_key("parcel"))
        return future


def new_key(kind: str) -> str:
    return f"emstream_{kind}-{uuid.uuid4().hex}"
