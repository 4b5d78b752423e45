"""Object stores and web servers through fsspec: bounded retries, and no credentials in any text."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import unquote

from emstream.errors import EmstreamError, InputError, RunError
from emstream.redaction import HIDDEN, redact_text
from emstream.redaction import redact as redact

T = TypeVar("T")

RETRY_DELAYS = (0.2, 0.5, 1.5, 4.0)  # seconds before each further attempt
SILENCE_SECONDS = 60  # as S3's own client waits

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_TEMPORARY_STATUSES = (408, 425, 429)  # besides 5xx
_SHORTEST_SECRET = 4


def is_url(location: str) -> bool:
    return _SCHEME.match(location) is not None


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def join(url: str, key: str) -> str:
    """The URL of `key` inside the folder `url`. A signed query string stays at the end."""
    folder, mark, query = url.partition("?") if is_http(url) else (url, "", "")
    return f"{folder.rstrip('/')}/{key}{mark}{query}" if key else url


class Refused(InputError):
    """A request that the server turned down, and would turn down again."""

    status: int | None = None  # of HTTP, if it is known


class Remote:
    """A URL with the options that reach it. Absence is FileNotFoundError; any other failure is an EmstreamError."""

    def __init__(self, url: str, storage_options: Mapping[str, Any] | None = None) -> None:
        self._url, self._options = url, dict(storage_options or {})
        self.name = redact(url)

    def __repr__(self) -> str:
        return f"Remote({self.name!r})"

    def child(self, key: str) -> "Remote":
        return Remote(join(self._url, key), self._options)

    def parent(self) -> "Remote | None":
        """The folder above, with any signed query string; None for a whole host or bucket."""
        if self.name.rstrip("/").count("/") < 3:
            return None
        path, mark, query = self._url.partition("?") if is_http(self._url) else (self._url, "", "")
        return Remote(path.rstrip("/").rpartition("/")[0] + mark + query, self._options)

    @property
    def base_name(self) -> str:
        return self.name.rstrip("/").rpartition("/")[2]

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this URL's path in it. The path may hold credentials: never show it."""
        import fsspec

        try:
            system, path = fsspec.url_to_fs(self._url, **{"use_listings_cache": False, **self._patient_options()})
        except ImportError:
            raise InputError(
                f"Reaching {self.name} needs a package that is not installed (s3fs, gcsfs or aiohttp). "
                "Install the `remote` extra: pip install 'emstream[remote]'."
            ) from None
        except (TypeError, ValueError) as error:
            reason = self._explain(error)
        else:
            return system, path
        raise InputError(f"Cannot use {self.name}: {reason}. Check the URL and the storage options.")

    def call(self, request: Callable[[Any, str], T]) -> T:
        """`request(filesystem, path)`, tried again after a failure that may be temporary."""
        system, path = self.filesystem()
        for delay in (*RETRY_DELAYS, None):
            try:
                return request(system, path)
            except EmstreamError:
                raise
            except Exception as error:  # each backend has its own family of errors
                failure = self._translate(error)
            if delay is None or not isinstance(failure, RunError):
                break
            time.sleep(delay)
        raise failure  # outside the handler, so that no traceback chains to an error that quotes the full URL

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """The object's bytes, or a range of them. A negative start counts from the end."""
        data: bytes = self.call(lambda system, path: system.cat_file(path, start=start, end=stop))
        if start is not None and start < 0:
            return data[start:]
        ignored_range = stop is not None and len(data) > stop - (start or 0)
        return data[start:stop] if ignored_range else data

    def info(self) -> dict[str, Any]:
        return dict(self.call(lambda system, path: system.info(path)))

    def version(self) -> tuple[str, ...] | None:
        """What changes when the object does; None if it is absent."""
        try:
            return version_of(self.info())
        except FileNotFoundError:
            return None

    def _patient_options(self) -> Mapping[str, Any]:
        """aiohttp limits a whole request to five minutes: too short for a download, too long for a silent server."""
        if not is_http(self._url):
            return self._options
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
        return {**self._options, "client_kwargs": {"timeout": timeout, **self._options.get("client_kwargs", {})}}

    def _translate(self, error: Exception) -> Exception:
        # fsspec's HTTP backend reports any failure to get an object's size as FileNotFoundError, with the cause.
        if isinstance(error, FileNotFoundError) and is_http(self._url) and isinstance(error.__cause__, Exception):
            return self._translate(error.__cause__)
        status = getattr(error, "status", None) or getattr(error, "code", None)
        if isinstance(error, FileNotFoundError | IsADirectoryError) or status == 404:
            return FileNotFoundError(f"{self.name} does not exist")
        refused = isinstance(status, int) and 400 <= status < 500 and status not in _TEMPORARY_STATUSES
        lasting = isinstance(error, PermissionError | TypeError | ValueError) or "Credentials" in type(error).__name__
        if refused or lasting:
            refusal = Refused(
                f"The request for {self.name} was refused ({self._explain(error)}). "
                "Check the URL, the credentials and the storage options."
            )
            if refused or isinstance(error, PermissionError):
                refusal.status = status if refused else 403
            return refusal
        return RunError(
            f"The request for {self.name} failed {len(RETRY_DELAYS) + 1} times ({self._explain(error)}). "
            "Check the network and the server, then run again."
        )

    def _explain(self, error: Exception) -> str:
        """A backend may quote any part of the URL or of the options, whatever it is called."""
        text = redact_text(str(error))
        in_url = set(re.split(r"[:/@?&=#]", self._url)) - set(re.split(r"[:/@?&=#]", self.name))
        secrets = {*in_url, *map(unquote, in_url), *_secrets(self._options)}
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, HIDDEN)
        return f"{type(error).__name__}: {text}" if text else type(error).__name__


def version_of(info: Mapping[str, Any]) -> tuple[str, ...]:
    """The entries of an fsspec `info` that identify an object's content."""
    tag = info.get("ETag") or info.get("etag")
    changed = (info.get(key) for key in ("LastModified", "Last-Modified", "updated", "mtime", "created"))
    return str(info.get("size")), str(tag or next(filter(None, changed), ""))


def _secrets(value: object) -> Iterator[str]:
    """Every string in the storage options, except the addresses of servers."""
    if isinstance(value, str):
        if value != redact(value) or not is_url(value):
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _secrets(item)
