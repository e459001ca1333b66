"""Warnings that arise in a task. They travel with its result, as a worker's own would reach no user."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qcdstream import errors

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    """As `errors.warn`, unless warnings are being held."""
    if (held := _held.get()) is None:
        errors.warn(message)
    else:
        held.append(message)


@contextmanager
def holding_warnings(held: list[str] | None = None) -> Iterator[list[str]]:
    token = _held.set(held := [] if held is None else held)
    try:
        yield held
    finally:
        _held.reset(token)


class Notices:
    """Gives each warning once, however often its table is opened."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    @contextmanager
    def giving(self) -> Iterator[None]:
        """For those that arise inside."""
        held: list[str] = []
        try:
            with holding_warnings(held):
                yield
        finally:
            self.give(held)

    def give(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._given:
                self._given.add(message)
                errors.warn(message)
