"""The errors and warnings that users see."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, NoReturn

# What stands between a user's line and a warning.
_IN_BETWEEN = ("qcdstream", "contextlib", "sklearn", "joblib")
_caller: ContextVar[FrameType | None] = ContextVar("caller", default=None)


class QcdstreamError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy."""


class InputError(QcdstreamError, ValueError):
    """An option, an argument or the data has a value that cannot be used."""


class Ambiguity(InputError):
    """The source can be read in several ways. `trial` has options for one of them, with which `inspect` goes on."""

    def __init__(self, message: str, **trial: Any) -> None:
        super().__init__(message)
        self.trial = trial


class StorageError(QcdstreamError):
    """Storage or the cluster failed, or stored data is damaged. Earlier results are untouched; a retry may help."""


class ChangedSourceError(StorageError):
    """Part of the input is gone, or is no longer what was opened."""


class QcdstreamWarning(UserWarning):
    """The job went on, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `QcdstreamWarning` at the user's line, however deep the call."""
    frame = _caller.get() or _users_frame()
    module = frame.f_globals
    warnings.warn_explicit(
        message,
        QcdstreamWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        module.get("__name__", "<unknown>"),
        module.setdefault("__warningregistry__", {}),
    )


@contextmanager
def remembering_caller() -> Iterator[None]:
    """For warnings from other threads, whose own stacks do not lead to the user."""
    token = _caller.set(_caller.get() or _users_frame())
    try:
        yield
    finally:
        _caller.reset(token)


def _users_frame() -> FrameType:
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _IN_BETWEEN:
        frame = frame.f_back
    return frame


def causes(error: BaseException) -> list[BaseException]:
    """The error, and those that a traceback would print with it."""
    chain = [error]
    while True:
        cause = chain[-1].__cause__ or (None if chain[-1].__suppress_context__ else chain[-1].__context__)
        if cause is None or cause in chain:
            return chain
        chain.append(cause)


def raise_alone(error: Exception) -> NoReturn:
    """Unlike `from None`, this also lets go of the cause, which may hold a secret or be unable to leave a worker."""
    try:
        raise error from None
    finally:
        error.__context__ = None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise QcdstreamError(
            f"{purpose} needs {module.partition('.')[0]}, from the '{extra}' extra. Install it with "
            f'pip install "qcdstream[{extra}]", or in a clone with pip install ".[{extra}]".'
        ) from error
