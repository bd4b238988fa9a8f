"""The exceptions. None of them means "not a member"."""

import json
from typing import Any


class Error(Exception):
    """The base of this package's exceptions."""


class InvalidKeyError(Error, ValueError):
    """A key is not valid for the set's key type. `position` is its place in a lookup of many keys."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position


class SnapshotError(Error):
    """A file is no snapshot, or is damaged, or has been replaced under a pickled set."""


class ServerError(Error):
    """A request has failed. `problem` is the server's whole error document, if it sent one."""

    def __init__(
        self, message: str, status: int | None = None, problem: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.problem = problem or {}
        self.code: str | None = self.problem.get("code")


class AccessError(ServerError):
    """The token is missing or unknown, or lacks the right."""


class UnknownSetError(ServerError):
    """The server has no such set."""


class ConditionFailedError(ServerError):
    """The condition of an edit or a rebuild does not hold. Nothing was written."""


class ListRefusedError(ServerError):
    """A rebuild's list could not be read, or a guard refused it. The old version goes on serving."""


class HasEditsError(ServerError):
    """The request cannot be met while the set has edits."""


class UnavailableError(ServerError):
    """The server cannot be reached, or cannot answer now. Nothing was written."""


class UnknownOutcomeError(ServerError):
    """A write was sent and was not acknowledged. It may or may not take effect."""


_BY_CODE: dict[str, type[ServerError]] = {
    "unauthorized": AccessError,
    "forbidden": AccessError,
    "writes_disabled": AccessError,
    "unknown_set": UnknownSetError,
    "condition_failed": ConditionFailedError,
    "version_mismatch": ConditionFailedError,
    "invalid_list": ListRefusedError,
    "guard_refused": ListRefusedError,
    "source_failed": ListRefusedError,
    "has_edits": HasEditsError,
}
_TRANSIENT_STATUSES = {408, 429, 502, 503, 504}


def of_reply(status: int, body: bytes) -> Error:
    """The exception for a reply that is no success."""
    try:
        problem = json.loads(body)
        code, detail = str(problem["code"]), str(problem["detail"])
    except (ValueError, TypeError, KeyError):
        problem, code = None, ""
        detail = f"the status {status} is no reply of memberd: check the URL, and any proxy on the way"
    if code == "invalid_key":
        return InvalidKeyError(detail)
    kind = _BY_CODE.get(code, UnavailableError if status in _TRANSIENT_STATUSES else ServerError)
    return kind(detail, status, problem)
