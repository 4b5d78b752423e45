"""Keeping credentials out of text. Every error, notice, log line and record passes through `redact_text`.

A URL loses its user, password and query wherever it stands. A secret that has no such shape, or that a message shows
only in part of a URL, is known by its value: whoever reads it calls `remember`, within `guarding_secrets`.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import unquote

HIDDEN = "***"

_SHORTEST_SECRET = 6  # a shorter value would match innocent words
_SECRET_NAME = re.compile(
    r"secret|token|passw|credential|signature|authorization|connection_?string|(^|api|access|account|private)[_-]?key"
    r"|^sig$",
    re.IGNORECASE,
)
_SCHEME = r"[a-z][a-z0-9+.-]{1,31}"
# `simplecache::` or `zip://name::` may come first. A path library may have taken one of the slashes.
_URL = re.compile(rf"(?P<scheme>(?:{_SCHEME}::)*{_SCHEME}://?)(?P<rest>.*)", re.IGNORECASE | re.DOTALL)
_NEXT_IN_CHAIN = re.compile(rf"::(?={_SCHEME}:/)", re.IGNORECASE)
_URL_IN_TEXT = re.compile(  # it ends before any punctuation, and before the marks of `spelling`
    rf"(?:{_SCHEME}://|\b(?:https?|s3a?|gc?s|s?ftp|abfs|az):/)"
    r"(?:[^\s/@\ufdd0\ufdd1]*@)?(?:[^\s'\"<>\ufdd0\ufdd1]*[^\s'\"<>\ufdd0\ufdd1.,;:)])?",
    re.IGNORECASE,
)
_WEB_QUERY = re.compile(r"[?#].*", re.DOTALL)
_STORE_QUERY = re.compile(r"\?[\w%-]+=.*", re.DOTALL)  # any other question mark is a wildcard
_PASSWORD = re.compile(r"://[^/:@?\[]*:(?!\d*[/?#])([^?]*|[^/]*)@")
_SETTING = re.compile(r"""([\w-]{1,64})["']?\s*[=:]\s*["']?([^&"'=][^&"']*)""")

_known: ContextVar[set[str] | None] = ContextVar("secrets", default=None)


def redact(url: str) -> str:
    """The URL, or each of a chain, without its user, password and query string. A local path is returned as it is."""
    return "::".join(map(_redact_one, _NEXT_IN_CHAIN.split(url)))


def _redact_one(url: str) -> str:
    if (parts := _URL.fullmatch(url)) is None:
        return url
    scheme, rest = parts["scheme"], parts["rest"]
    authority = rest.split("/", 1)[0]
    if "@" in _WEB_QUERY.sub("", authority) or re.match(r"[^?#@\[]*:.*@", authority):
        rest = rest[authority.rindex("@") + 1 :]
    elif re.match(r"[^?#\[]*:(?!\d*(?:[?#]|$))", authority):  # not a port, so a password with a bare slash in it
        rest = rest.split("@", 1)[-1]
    query = _WEB_QUERY if scheme.lower().startswith("http") else _STORE_QUERY
    return scheme + query.sub("", rest)


def redact_text(text: str) -> str:
    """The text without the remembered secrets, and with each URL in it redacted."""
    for secret in sorted(_known.get() or (), key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return _URL_IN_TEXT.sub(lambda found: redact(found[0]), text)


def redact_values(value: Any) -> Any:
    """Plain values, such as a record's, with every text in them redacted."""
    if isinstance(value, Mapping):
        return {key: redact_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return [redact_values(item) for item in value]
    return redact_text(value) if isinstance(value, str) else value


@contextmanager
def guarding_secrets() -> Iterator[None]:
    """What is remembered within the block is hidden until it ends."""
    token = _known.set(set(_known.get() or ()))
    try:
        yield
    finally:
        _known.reset(token)


def remember(value: object, name: str = "") -> None:
    """Notes the secrets in a command's word, a variable, or a table of settings at any depth."""
    if (known := _known.get()) is not None:
        found = set(_secrets_in(value, name))
        known.update(secret for secret in found | set(map(unquote, found)) if len(secret) >= _SHORTEST_SECRET)


def _secrets_in(value: object, name: str) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _secrets_in(item, str(key))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets_in(item, name)
    elif isinstance(value, str) and _SECRET_NAME.search(name):
        yield value
    elif isinstance(value, str):
        yield from _PASSWORD.findall(value)
        for settings in (value, value.partition("?")[2], value.partition("=")[2]):
            if "/" not in settings.partition("=")[0]:  # a folder may be called key=value
                yield from (text for key, text in _SETTING.findall(settings) if _SECRET_NAME.search(key))
