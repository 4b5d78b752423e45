"""Every name, parameter, flag and job key of every release is still there, and is called as it was."""

import json
from pathlib import Path

import pytest

from tests.stored.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_released_interface_is_whole(release):
    current = interface()
    for name, members in json.loads(release.read_text()).items():
        assert name in current
        assert {member: current[name].get(member) for member in members} == members, name
        added = {member: current[name][member] for member in current[name].keys() - members}
        required = [member for member, how in added.items() if how.get("required") or how.get("default") == "required"]
        assert not required, name
