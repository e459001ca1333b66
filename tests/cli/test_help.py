import re
import shlex

import pytest
from typer.main import get_command

from qcdstream.cli.examples import EXAMPLES
from qcdstream.cli.main import app


def headings(text):
    return re.findall(r"^(\w[\w ]*):$", text, re.MULTILINE)


def test_every_command_starts_with_an_example_that_it_accepts(command):
    commands = get_command(app).commands
    assert list(commands) == list(EXAMPLES)
    for name, lines in EXAMPLES.items():
        printed = command(name, "--help")[1]
        assert headings(printed)[0] == "Example"
        for line in lines:
            assert f"qcdstream {name} {line}".rstrip() in printed
            commands[name].make_context(name, shlex.split(line))  # raises on an unknown or missing flag


@pytest.mark.parametrize("name", ["discover", "cluster", "run"])
def test_the_common_options_come_first(command, name):
    printed = command(name, "--help")[1]
    assert headings(printed)[:3] == ["Example", "Arguments", "Common options"]
    flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", printed, re.MULTILINE)
    assert flags[:2] == ["--output", "--n-clusters"]
    assert len(flags) == len(set(flags))
