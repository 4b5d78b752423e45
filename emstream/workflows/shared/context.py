"""What every workflow is given besides its own arguments: how to read, where to run, and who is listening."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from emstream.engine.events import Listener, Notice, ignore
from emstream.engine.executor import Executor
from emstream.engine.memory import Budget
from emstream.engine.placement import open_executor
from emstream.models.model import Model
from emstream.options import ReadOptions, Resources, WriteOptions
from emstream.outputs.model_file.files import read_model, write_model
from emstream.outputs.publishing.target import Location, Target, claim


@dataclass(frozen=True)
class Context:
    read: ReadOptions = field(default_factory=ReadOptions)
    resources: Resources = field(default_factory=Resources)
    listener: Listener = ignore
    overwrite: bool = False
    protected: tuple[str, ...] = ()  # further inputs, such as a model, that no output may replace
    executor: Executor | None = None  # set within `running`
    write: WriteOptions = field(default_factory=WriteOptions)
    suffixes: set[str] = field(default_factory=set, compare=False)  # of the outputs claimed here or in any copy

    def say(self, text: str) -> None:
        self.listener(Notice(text))

    @contextmanager
    def running(self) -> Iterator[tuple["Context", Executor]]:
        """Workflows that are given the context this yields share its executor, which leaves room for the outputs."""
        if self.executor is not None:
            self.executor.budget.settle()
            yield self, self.executor
            return
        with open_executor(self.resources, self.listener, self.suffixes) as executor:
            yield replace(self, executor=executor), executor

    @contextmanager
    def claim(self, out: Location | None, inputs: Sequence[str] = (), size: int = 0) -> Iterator[Target | None]:
        """Holds the output, if there is one, and publishes it on a clean exit."""
        if out is None:
            yield None
            return
        with claim(
            out,
            inputs=(*inputs, *self.protected),
            overwrite=self.overwrite,
            storage_options=self.read.storage_options,
            needed_bytes=size,
        ) as target:
            self.expect(target.location)
            yield target

    def expect(self, out: Location) -> None:
        """Notes an output to come, whose writer will need memory too."""
        self.suffixes.add(os.path.splitext(os.fspath(out).rstrip("/"))[1].lower())

    def budget(self) -> Budget:
        """That of this process, as it is now."""
        return Budget.of_this_process(self.resources.memory_bytes, self.suffixes)

    def load(self, model: Model | Location) -> Model:
        return model if isinstance(model, Model) else read_model(model, self.read.storage_options)

    def save(self, model: Model, out: Location | None) -> None:
        with self.claim(out) as target:
            if target is not None:
                write_model(model, target)

    def protecting(self, *inputs: object) -> "Context":
        """Those of `inputs` that are paths."""
        paths = (os.fspath(item) for item in inputs if isinstance(item, str | os.PathLike))
        return replace(self, protected=(*self.protected, *paths))
