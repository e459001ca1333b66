"""A program written against a release returns the same numbers in every later one."""

import json
import math
from pathlib import Path

import pytest

from tests.promises import program

RELEASED = {
    name: outcome
    for commit in program.RELEASES
    for name, outcome in json.loads(Path(__file__).with_name(f"{commit}.json").read_text()).items()
}


def differences(then, now, where=""):
    """What was returned then and is not now. More may be returned now."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, item in then.items():
            yield from differences(item, now.get(name, "<absent>"), f"{where}/{name}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{where}[{index}]")
    elif not (is_close(then, now) if isinstance(then, float) and isinstance(now, float) else then == now):
        yield f"{where} was {then!r}, and is {now!r}"


def is_close(then, now):
    return math.isclose(then, now, rel_tol=1e-4, abs_tol=1e-6) or (math.isnan(then) and math.isnan(now))


@pytest.mark.parametrize("part", program.PARTS)
def test_the_released_program_returns_the_same(part):
    assert list(differences(RELEASED[part], program.outcome(part))) == []


def test_a_changed_or_lost_value_is_noticed():
    then = {"a": [1.0, "x"], "b": 2}
    assert not list(differences(then, {"a": [1.00001, "x"], "b": 2, "c": 3}))
    assert len(list(differences(then, {"a": [1.001, "y"]}))) == 3
