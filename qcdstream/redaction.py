"""Keep the secrets in URLs and storage options out of sight."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from qcdstream.errors import QcdstreamError, StorageError, causes, raise_alone

_CREDENTIALS = re.compile(r"(?<=://)(?:[^/\s:@]*:\S*@|[^/\s]*@|[^/\n:@]*:[^/\n]*@)")
# A path may hold spaces, and so may a query before its last "&". Off the web, a "?" with no "=" is a wildcard.
_QUERY = re.compile(
    r"""((?i:https?)://[^?\n]*\?|://[^?\n]*\?(?=[^\s'"]*=|[^\s'"/.]{8,}(?![^\s'"])))"""
    r"""([^\s'"]+(?:[^\n'"&]{0,80}&[^\s'"]+)*)"""
)
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sig|connection_string", re.IGNORECASE)
_SHORTEST_SECRET = 4  # masking shorter strings would garble ordinary words


def redact(text: str) -> str:
    """Mask the credentials and the query of every URL in `text`.

    >>> redact("s3://me:hunter2@lake/readings?token=abc")
    's3://***@lake/readings?***'
    >>> redact("https://lake/my readings.csv?abc")
    'https://lake/my readings.csv?***'
    """
    return _QUERY.sub(r"\1***", _CREDENTIALS.sub("***@", text))


def reveals_secrets(error: BaseException) -> bool:
    """Whether a traceback of `error` would show a URL's credentials or query."""
    return any(redact(str(cause)) != str(cause) for cause in causes(error))


def _secrets(value: Any, named_secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secrets(item, named_secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets(item, named_secret)
    elif isinstance(value, str):
        if named_secret:
            yield value
        for credentials in _CREDENTIALS.findall(value):
            password = credentials.removesuffix("@").split(":", 1)[-1]
            yield from (password, unquote(password))
        for _, query in _QUERY.findall(value):
            yield from (query, unquote(query))
            yield from _secrets(dict(pair.partition("=")[::2] for pair in query.split("&")))


@contextmanager
def hiding_secrets(*holders: Any) -> Iterator[None]:
    """Keep the secrets in `holders` (URLs, storage options) out of any error raised inside."""
    try:
        yield
    except Exception as error:
        secrets = {secret for secret in _secrets(holders) if len(secret) >= _SHORTEST_SECRET}
        message = redact(str(error))
        for secret in sorted(secrets, key=len, reverse=True):
            message = message.replace(secret, "***")
        if not secrets and not reveals_secrets(error):
            raise
        # The chain of causes is dropped too: a traceback would print their messages.
        if isinstance(error, QcdstreamError):
            raise_alone(type(error)(message))
        raise_alone(error if message == str(error) else StorageError(f"{type(error).__name__}: {message}"))
