"""Every name, parameter, flag and job key of every release is still there, and is called as it was."""

import json
from pathlib import Path

import pytest

from emstream.options import OPTIONS
from tests.stored.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))


def _as_it_is_now(parameter, how):
    """A default may change, if the table of options remembers the old one."""
    option = next((each for each in OPTIONS.values() if each.parameter == parameter), None)
    changed = option is not None and how.get("default") in map(repr, option.former_defaults)
    return how | {"default": repr(option.default)} if changed else how


def _or_optional(how, now):
    """What was required may become optional."""
    return how | {"required": False} if how.get("required") and now and not now["required"] else how


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_released_interface_is_whole(release):
    current = interface()
    for name, members in json.loads(release.read_text()).items():
        assert name in current
        members = {member: _as_it_is_now(member, how) for member, how in members.items()}
        members = {member: _or_optional(how, current[name].get(member)) for member, how in members.items()}
        assert {member: current[name].get(member) for member in members} == members, name
        added = {member: current[name][member] for member in current[name].keys() - members}
        required = [member for member, how in added.items() if how.get("required") or how.get("default") == "required"]
        assert not required, name
