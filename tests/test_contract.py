"""What users' programs depend on."""

from pkgutil import resolve_name

import pytest

from hbench._process import INTERRUPTED
from hbench.config.command import Command
from hbench.config.compose import compose, options
from hbench.errors import GateError, InputError, RunError
from tests.support import surface


def lacking(wanted, found):
    return {
        name: parts - found.get(name, set())
        for name, parts in wanted.items()
        if not (name in found and parts <= found[name])
    }


@pytest.mark.slow
def test_public_names_and_config_keys_are_kept_and_added_on_purpose():
    recorded, current = surface.recorded(), surface.current()

    assert lacking(recorded, current) == {}, "a released name or key is gone"
    assert lacking(current, recorded) == {}, "record it with: python -m tests.support.surface"


def test_exit_statuses():
    assert (RunError.exit_status, InputError.exit_status, GateError.exit_status, INTERRUPTED) == (
        1,
        2,
        3,
        130,
    )


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ([], "--multirun --config-dir --cfg --resolve --package --version"),
        (["compare"], "--json --max-drop --max-slowdown --out --tracking-uri"),
        (["ui"], "--port --tracking-uri"),
    ],
)
def test_flags(hbench, command, flags):
    said = hbench(*command, "--help").stdout

    assert [flag for flag in flags.split() if flag not in said] == []


@pytest.mark.slow
@pytest.mark.parametrize("group", ["model", "inferencer", "retriever", "load"])
def test_no_fingerprint_depends_on_the_name_of_a_built_in_class(group):
    for name in options()[group]:
        kind = resolve_name(compose(Command.parse([f"{group}={name}"]))[0][group]["_target_"])

        assert "fingerprint_id" in vars(kind), f"give {kind.__name__} a fingerprint_id"
