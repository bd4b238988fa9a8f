"""The sets of a server."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from types import EllipsisType
from typing import IO, Any, Literal, Self, TypeAlias

from . import _native
from ._errors import Error, InvalidKeyError, ServerError
from ._keys import Key, Keys, OnInvalid, check_on_invalid, column_of, refuse_invalid
from ._native import Column
from ._results import Answers, Explanations
from ._set import Set
from ._transport import Reply, Request, Transport

Generation: TypeAlias = int | Literal["latest"]
Duration: TypeAlias = float | str | timedelta
Moment: TypeAlias = float | str | datetime
Condition: TypeAlias = Literal["absent", "longer", "own"]

# For keys of a few dozen bytes, larger batches outgrow the buffers that the server reuses, and cost more.
_BATCH_KEYS = 8000
_BYTES = "application/octet-stream"
_JSON = {"Content-Type": "application/json"}
_MEDIA_TYPES = {
    ".csv": "text/csv",
    ".tsv": "text/csv",
    ".json": "application/json",
    ".jsonl": "application/jsonl",
}


class Client:
    """A memberd server, or a load balancer in front of several. Threads may share it, and it can be pickled.

    `timeout` is how many seconds the server may stay silent. `retries` is how often a request is sent again,
    if it is a read or has not been sent. `ca_file` has the certificates to trust in place of the system's.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        timeout: float = 30,
        retries: int = 3,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._transport = Transport(
            url, token, timeout, retries, None if ca_file is None else os.fspath(ca_file)
        )

    def set(self, name: str = "default", *, min_generation: Generation | None = None) -> "RemoteSet":
        """One of the server's sets. `min_generation` holds for each lookup that gives none of its own."""
        return RemoteSet(self._transport, name, min_generation)

    def close(self) -> None:
        """Closes the kept connections. A later request opens a new one."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<memberd.Client of {self._transport.url}>"


@dataclass(frozen=True)
class EditResult:
    """Give `generation` to a lookup as `min_generation`, to read the edit from any replica."""

    generation: int
    changed: int
    durable: bool


class RemoteSet:
    """A set on a server, with its edits. `Client.set` makes one."""

    def __init__(self, transport: Transport, name: str, min_generation: Generation | None) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
            raise ValueError(
                "a set's name is 1 to 64 of a-z, 0-9, '_' and '-', and starts with a letter or digit"
            )
        self.name = name
        self._transport = transport
        self._min_generation = min_generation
        self._batch_keys = _BATCH_KEYS

    def __repr__(self) -> str:
        return f"<memberd.RemoteSet {self.name} of {self._transport.url}>"

    def __contains__(self, key: Key) -> bool:
        return self.contains(key)

    def contains(self, key: Key, *, min_generation: Generation | None = None) -> bool:
        """The same as `key in self`. An invalid key or a null raises `InvalidKeyError`."""
        body = json.dumps([self._text_of(key, min_generation)]).encode()
        try:
            reply = self._read("POST", "contains", min_generation, body=body)
        except ServerError as error:
            if error.code != "too_large":
                raise
            raise InvalidKeyError(_about_one_key(error)) from None
        except InvalidKeyError as error:
            raise InvalidKeyError(_about_one_key(error)) from None
        return _native.answers_of_reply(reply.body, 1) == b"\1"

    def contains_many(
        self, keys: Keys, *, invalid: OnInvalid = "error", min_generation: Generation | None = None
    ) -> Answers:
        """Whether each key is a member. A null gets None, as does an invalid key with `invalid="null"`."""
        check_on_invalid(invalid)
        column = column_of(keys)
        key_type = self._key_type_for(column, min_generation)
        replies = self._look_up(column, key_type, min_generation)
        answers = b"".join(_native.answers_of_reply(reply.body, count) for reply, count in replies)
        if invalid == "error":
            refuse_invalid(column, answers, key_type, self.contains)
        return Answers(answers)

    def explain_many(
        self, keys: Keys, *, invalid: OnInvalid = "error", min_generation: Generation | None = None
    ) -> Explanations:
        """Like `contains_many`, with the entry or the edit that decided, its value and its sources."""
        check_on_invalid(invalid)
        column, rows = column_of(keys), _native.Explanations([])
        key_type = self.stats(min_generation=min_generation)["key_type"]
        for reply, count in self._look_up(column, key_type, min_generation, explain=True):
            rows.add_reply(reply.body, column, count, key_type)
        if invalid == "error":
            refuse_invalid(column, rows.answers(), key_type, self.contains)
        return Explanations(rows)

    def stats(self, *, min_generation: Generation | None = None) -> dict[str, Any]:
        """The reply of `GET /stats`."""
        return _object_of(self._read("GET", "stats", min_generation))

    def snapshot(
        self, *, list_only: bool = False, known: Set | None = None, min_generation: Generation | None = None
    ) -> Set:
        """Downloads the live version. If that is the version of `known`, it returns `known` instead.

        A snapshot holds no edits, so a set with edits raises `HasEditsError`, unless `list_only` is given.
        """
        headers = {} if known is None else {"If-None-Match": f'"{known.version}"'}
        parameters = {"list_only": list_only, "min_generation": self._generation(min_generation)}
        reply = self._transport.send(Request("GET", self._path("snapshot"), False, parameters, None, headers))
        return known if known is not None and reply.status == 304 else Set.from_bytes(reply.body)

    def add(
        self,
        key: Key,
        *,
        ttl: Duration | None = None,
        expires_at: Moment | None = None,
        value: str | None = None,
        reason: str | None = None,
        condition: Condition | None = None,
    ) -> EditResult:
        """Makes a key, a network or another entry a member, whatever the list says."""
        return self._edit(
            "PUT", "keys", key, {**_options(ttl, expires_at, reason), "value": value, "if": condition}
        )

    def remove(
        self,
        key: Key,
        *,
        ttl: Duration | None = None,
        expires_at: Moment | None = None,
        reason: str | None = None,
        condition: Condition | None = None,
    ) -> EditResult:
        """Makes an entry no member, whatever the list says."""
        return self._edit("DELETE", "keys", key, {**_options(ttl, expires_at, reason), "if": condition})

    def forget(
        self, key: Key, *, reason: str | None = None, condition: Condition | None = None
    ) -> EditResult:
        """Drops an entry's edit, so that the list decides again."""
        return self._edit("DELETE", "edits", key, {"reason": reason, "if": condition})

    def add_many(
        self,
        keys: Keys,
        *,
        ttl: Duration | None = None,
        expires_at: Moment | None = None,
        reason: str | None = None,
    ) -> EditResult:
        """Adds each key that is no null. If it raises, earlier batches may have been added."""
        return self._edit_many(b"add", keys, _options(ttl, expires_at, reason))

    def remove_many(
        self,
        keys: Keys,
        *,
        ttl: Duration | None = None,
        expires_at: Moment | None = None,
        reason: str | None = None,
    ) -> EditResult:
        """Removes each key that is no null. If it raises, earlier batches may have been removed."""
        return self._edit_many(b"remove", keys, _options(ttl, expires_at, reason))

    def rebuild(
        self,
        keys: Keys | Set | EllipsisType = ...,
        *,
        file: str | os.PathLike[str] | None = None,
        if_version: str | None = None,
        timeout: float = 3600,
        **parameters: object,
    ) -> dict[str, Any]:
        """Replaces the list by `keys`, or by a `file` of any kind of list, or else from its source.

        `parameters` are those of `POST /rebuild`, such as `key_type`, and the result is its reply.
        With `if_version`, the list is replaced only if that version is live.
        """
        if keys is None or isinstance(keys, str | os.PathLike):
            raise TypeError("give a column of keys, or file=PATH, or nothing to have the source read again")
        if keys is not ... and file is not None:
            raise ValueError("give the keys or a file, and not both")
        if "wait" in parameters:
            raise ValueError("a rebuild from this client always waits for its outcome: drop wait")

        def send(body: bytes | IO[bytes] | None, media_type: str | None) -> dict[str, Any]:
            headers = {"Content-Type": media_type, "If-Match": if_version and f'"{if_version}"'}
            given = {name: value for name, value in headers.items() if value is not None}
            request = Request("POST", self._path("rebuild"), True, parameters, body, given, timeout)
            return _object_of(self._transport.send(request))

        if file is not None:
            unpacked_name = re.sub(r"\.(gz|zstd?|xz|bz2)$", "", Path(file).name.lower())
            with open(file, "rb") as opened:
                return send(opened, _MEDIA_TYPES.get(Path(unpacked_name).suffix, _BYTES))
        if isinstance(keys, EllipsisType):
            return send(None, None)
        if isinstance(keys, Set):
            return send(keys.to_bytes(), _BYTES)
        column = column_of(keys)
        key_type = str(parameters.get("key_type") or self._key_type_for(column, "latest"))
        return send(column.to_entries(0, len(column), key_type), "application/json")

    def _look_up(
        self, keys: Column, key_type: str, min_generation: Generation | None, explain: bool | None = None
    ) -> Iterator[tuple[Reply, int]]:
        def ask(start: int, stop: int) -> Reply:
            body = keys.to_lookup(start, stop, key_type)
            return self._read("POST", "contains", min_generation, body=body, invalid="null", explain=explain)

        return self._in_batches(len(keys), ask)

    def _edit(self, method: str, route: str, key: Key, parameters: dict[str, object]) -> EditResult:
        text = self._text_of(key, "latest")
        if not text:
            raise InvalidKeyError("the key is empty, and the empty key is never a member")
        return _result_of(
            self._transport.send(Request(method, self._path(route), True, {"key": text, **parameters}))
        )

    def _edit_many(self, action: bytes, keys: Keys, parameters: dict[str, object]) -> EditResult:
        column = column_of(keys)
        key_type = self._key_type_for(column, "latest")

        def edit(start: int, stop: int) -> Reply:
            try:
                body = b'{"%s":%s}' % (action, column.to_entries(start, stop, key_type))
                return self._transport.send(
                    Request("POST", self._path("edits"), True, parameters, body, _JSON)
                )
            except Error as error:
                error.add_note(
                    f"That was in the batch from key {start} on. The keys before it have been edited."
                )
                raise

        results = [_result_of(reply) for reply, _ in self._in_batches(len(column), edit)]
        return EditResult(
            results[-1].generation, sum(result.changed for result in results), results[-1].durable
        )

    def _in_batches(self, count: int, send: Callable[[int, int], Reply]) -> Iterator[tuple[Reply, int]]:
        """Gives each batch's reply and size. Even no keys make a request, so that a wrong name shows."""
        start = 0
        while True:
            size = min(self._batch_keys, count - start)
            try:
                reply = send(start, start + size)
            except ServerError as error:
                if error.status != 413 or size <= 1:
                    raise
                self._batch_keys = size // 2
                continue
            yield reply, size
            start += size
            if start == count:
                return

    def _text_of(self, key: Key, min_generation: Generation | None) -> str:
        column = Column.of_objects([key])
        text = column.text(0, self._key_type_for(column, min_generation))
        if text is None:
            raise InvalidKeyError("the key is a null, which has no answer: check for it first")
        return text

    def _key_type_for(self, keys: Column, min_generation: Generation | None) -> str:
        """Only bytes and numbers are read by the set's key type, so text costs no request."""
        return "text" if keys.is_text() else str(self.stats(min_generation=min_generation)["key_type"])

    def _generation(self, given: Generation | None) -> Generation | None:
        return self._min_generation if given is None else given

    def _read(
        self,
        method: str,
        route: str,
        min_generation: Generation | None,
        body: bytes | None = None,
        **parameters: object,
    ) -> Reply:
        parameters["min_generation"] = self._generation(min_generation)
        headers = {} if body is None else _JSON
        return self._transport.send(Request(method, self._path(route), False, parameters, body, headers))

    def _path(self, route: str) -> str:
        return f"/sets/{self.name}/{route}"


def _options(ttl: Duration | None, expires_at: Moment | None, reason: str | None) -> dict[str, object]:
    if isinstance(expires_at, datetime):
        if expires_at.utcoffset() is None:
            raise ValueError("expires_at has no time zone: give one, as datetime.now(UTC) does")
        expires_at = expires_at.isoformat()
    if isinstance(expires_at, float):
        expires_at = math.ceil(expires_at)
    if isinstance(ttl, float):
        ttl = timedelta(seconds=ttl)
    if isinstance(ttl, timedelta):
        ttl = f"{ttl // timedelta(milliseconds=1)}ms"
    return {"ttl": ttl, "expires_at": expires_at, "reason": reason}


def _about_one_key(error: Exception) -> str:
    """The server's words for a batch of one, without what is only true of batches."""
    return str(error).replace(" at position 0", "").partition(". With invalid=null")[0]


def _object_of(reply: Reply) -> dict[str, Any]:
    try:
        found = json.loads(reply.body)
    except ValueError:
        found = None
    if not (isinstance(found, dict) and "set" in found):
        raise ServerError(
            "that is no reply of memberd: check the URL, and any proxy on the way", reply.status
        )
    return found


def _result_of(reply: Reply) -> EditResult:
    found = _object_of(reply)
    return EditResult(found["generation"], found["changed"], found["durable"])
