"""What an axis or a coordinate stands for, by CF's attributes or else by its usual names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

Role = Literal["latitude", "longitude", "time", "member", "space"]

_UNITS: dict[Role, re.Pattern[str]] = {
    "latitude": re.compile(r"degrees?[ _]?n(orth)?", re.IGNORECASE),
    "longitude": re.compile(r"degrees?[ _]?e(ast)?", re.IGNORECASE),
    "time": re.compile(r".+ since .+", re.IGNORECASE),
}
_STANDARD_NAMES: dict[str, Role] = {
    "latitude": "latitude",
    "longitude": "longitude",
    "time": "time",
    "realization": "member",
}
_NAMES: dict[Role, re.Pattern[str]] = {
    "latitude": re.compile(r"(nav_|geo|grid_|[xtu])?lat(itude)?s?(_(0|rho|t))?", re.IGNORECASE),
    "longitude": re.compile(r"(nav_|geo|grid_|[xtu])?lon(g|gitude)?s?(_(0|rho|t))?", re.IGNORECASE),
    "time": re.compile(r"(valid_)?time|date", re.IGNORECASE),
    "member": re.compile(r"reali[sz]ation|(ensemble_)?member(_id)?|number|ens(emble)?|run|sample", re.IGNORECASE),
    "space": re.compile(r"[xyzij]|[rn](lat|lon|x|y)|depth|p?lev(el)?|height|south_north|west_east", re.IGNORECASE),
}
_VERTICAL = re.compile(r"depth|height|p?lev(el)?|pressure(_level)?|isobaric\w*", re.IGNORECASE)


class Described(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def attrs(self) -> Mapping[str, Any]: ...


def declared_role(item: Described) -> Role | None:
    """By its attributes alone."""
    units = str(item.attrs.get("units"))
    by_units = next((role for role, pattern in _UNITS.items() if pattern.fullmatch(units)), None)
    return by_units or _STANDARD_NAMES.get(str(item.attrs.get("standard_name")))


def role_of(item: Described) -> Role | None:
    """The role "space" is that of any other axis of a map or a volume."""
    role = declared_role(item) or role_by_name(item.name)
    if role is None and str(item.attrs.get("axis")) in ("X", "Y", "Z"):
        return "space"
    return role


def role_by_name(name: str) -> Role | None:
    return next((role for role, pattern in _NAMES.items() if pattern.fullmatch(name)), None)


def is_vertical(item: Described) -> bool:
    """Whether it is a depth, a height or a level of pressure."""
    return str(item.attrs.get("axis")) == "Z" or "positive" in item.attrs or bool(_VERTICAL.fullmatch(item.name))


def is_circular(item: Described) -> bool:
    """Whether its values are longitudes in degrees, of which those 360 apart are the same."""
    return role_of(item) == "longitude" and str(item.attrs.get("units", "deg")).lower().startswith("deg")


def counterpart(name: str, role: Role | None, among: Sequence[Described]) -> int | None:
    """The place of the item of this name, or else of the only one with this role: `latitude` for `lat`."""
    names = [item.name for item in among]
    if name in names:
        return names.index(name)
    alike = [place for place, item in enumerate(among) if role_of(item) == role]
    return alike[0] if len(alike) == 1 and role not in (None, "space") else None
