"""Requests to one server, over kept connections, and the rules for sending one again."""

import http.client
import os
import random
import select
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import IO, NamedTuple, Self
from urllib.parse import urlencode, urlsplit

from ._errors import ServerError, UnavailableError, UnknownOutcomeError, of_reply

# A server or a proxy may close an idle connection just as a request goes out on it.
_MAX_IDLE_SECONDS = 4
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5


@dataclass
class Request:
    method: str
    path: str
    is_write: bool
    parameters: Mapping[str, object] = field(default_factory=dict)
    body: bytes | IO[bytes] | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None

    def target(self) -> str:
        pairs = [
            (name, str(item).lower() if isinstance(item, bool) else item)
            for name, value in self.parameters.items()
            for item in (value if isinstance(value, list | tuple) else [value])
            if item is not None
        ]
        return f"{self.path}?{urlencode(pairs)}" if pairs else self.path


class Reply(NamedTuple):
    status: int
    body: bytes
    retry_after: float


class _Idle(NamedTuple):
    connection: http.client.HTTPConnection
    process: int
    since: float

    def is_usable(self) -> bool:
        """A fork must not share its parent's socket. An idle socket is readable only once it is closed."""
        if self.process != os.getpid() or time.monotonic() - self.since > _MAX_IDLE_SECONDS:
            return False
        events = select.poll()
        events.register(self.connection.sock, select.POLLIN)
        return not events.poll(0)


class Transport:
    """Threads may share it, since each request has a connection to itself."""

    def __init__(
        self, url: str, token: str | None, timeout: float, retries: int, ca_file: str | None
    ) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or "@" in parts.netloc:
            raise ValueError(
                "give an http:// or https:// URL with no query or password, such as http://localhost:8080"
            )
        if token is not None and not (token.strip() and all("!" <= char <= "~" for char in token.strip())):
            raise ValueError("a token is printable ASCII with no spaces: check where it comes from")
        self._arguments = (url, token, timeout, retries, ca_file)
        self.url = url.rstrip("/")
        self._address, self._prefix = parts.netloc, parts.path.rstrip("/")
        self._tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "https" else None
        self._headers = {} if token is None else {"Authorization": f"Bearer {token.strip()}"}
        self._timeout, self._retries = timeout, retries
        self._idle: list[_Idle] = []

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), self._arguments

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        idle, self._idle = getattr(self, "_idle", []), []
        for kept in idle:
            kept.connection.close()

    def send(self, request: Request) -> Reply:
        """Gives a reply of 200 or 304, and raises for any other outcome.

        A write that may have arrived is never sent again. Its first copy could still take effect later, after
        the caller has been told of success and has made a contrary write.
        """
        attempt = 0
        while True:
            was_sent, pause = False, 0.0
            try:
                connection = self._connect()
                was_sent = True
                reply = self._exchange(connection, request)
                if reply.status in (200, 304):
                    return reply
                error, pause = of_reply(reply.status, reply.body), reply.retry_after
            except ssl.SSLCertVerificationError as cause:
                raise ServerError(
                    f"{self.url} is not trusted ({cause}): check the URL, or give ca_file"
                ) from cause
            except (OSError, http.client.HTTPException) as cause:
                error = UnavailableError(
                    f"{self.url} does not answer ({cause!r}): check the URL, and that the server runs"
                )
                error.__cause__ = cause
            is_transient = isinstance(error, UnavailableError)
            status, problem = getattr(error, "status", None), getattr(error, "problem", None)
            if request.is_write and was_sent and (is_transient or status == 500):
                raise UnknownOutcomeError(
                    f"the write may or may not take effect: {error}", status, problem
                ) from error
            if not is_transient or attempt >= self._retries:
                raise error
            pause = max(pause, _FIRST_PAUSE_SECONDS * 3**attempt * random.uniform(1, 1.5))
            time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
            attempt += 1

    def _connect(self) -> http.client.HTTPConnection:
        while True:
            try:
                kept = self._idle.pop()
            except IndexError:
                break
            if kept.is_usable():
                return kept.connection
            kept.connection.close()
        if self._tls is None:
            connection = http.client.HTTPConnection(self._address, timeout=self._timeout)
        else:
            connection = http.client.HTTPSConnection(self._address, timeout=self._timeout, context=self._tls)
        connection.blocksize = 1 << 18
        connection.connect()
        return connection

    def _exchange(self, connection: http.client.HTTPConnection, request: Request) -> Reply:
        is_reusable = False
        try:
            connection.sock.settimeout(request.timeout or self._timeout)
            was_taken_whole = True
            try:
                headers = {**self._headers, **request.headers}
                connection.request(request.method, self._prefix + request.target(), request.body, headers)
            except (ConnectionError, ssl.SSLEOFError):
                # A server that refuses a large body says why, and closes before it has read the rest.
                was_taken_whole = False
            response = connection.getresponse()
            retry_after = response.getheader("Retry-After", "")
            reply = Reply(
                response.status, response.read(), float(retry_after) if retry_after.isdecimal() else 0
            )
            is_reusable = was_taken_whole and not response.will_close
            return reply
        finally:
            if is_reusable:
                self._idle.append(_Idle(connection, os.getpid(), time.monotonic()))
            else:
                connection.close()
