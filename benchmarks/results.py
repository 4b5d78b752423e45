"""What a suite measured. A figure that is absent, or whose process failed, is NaN."""

import math
import operator
from dataclasses import field
from typing import Literal, TypeAlias

from pydantic import ConfigDict
from pydantic.dataclasses import dataclass

Role: TypeAlias = Literal["emstream", "peer", "yardstick"]
Relation: TypeAlias = Literal["at least", "at most", "below"]

_KEEP_NAN = ConfigDict(ser_json_inf_nan="constants")
_HOLDS = {"at least": operator.ge, "at most": operator.le, "below": operator.lt}


@dataclass(frozen=True, config=_KEEP_NAN)
class Run:
    workload: str
    label: str
    role: Role
    rows: int
    seconds: float = math.nan
    megabytes: float = math.nan
    passes: float = math.nan
    pass_seconds: float = math.nan
    eigenvalue_error: float = math.nan
    sine: float = math.nan
    converged: bool = True
    remark: str = ""
    failure: str = ""

    @property
    def mebibytes(self) -> float:
        return self.megabytes * 1e6 / 2**20

    @property
    def seconds_per_row(self) -> float:
        return self.pass_seconds / self.rows

    @property
    def seconds_to_converge(self) -> float:
        return self.seconds if self.converged else math.nan

    @property
    def passes_to_converge(self) -> float:
        return self.passes if self.converged else math.nan


@dataclass(frozen=True, config=_KEEP_NAN)
class Target:
    name: str
    value: float
    relation: Relation
    bound: float

    @property
    def met(self) -> bool:
        return bool(_HOLDS[self.relation](self.value, self.bound))


@dataclass(config=_KEEP_NAN)
class Result:
    setting: str  # hardware and versions
    runs: list[Run] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str = ""

    @property
    def failed(self) -> bool:
        return bool(self.failure) or any(run.failure for run in self.runs)
