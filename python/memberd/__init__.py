"""Is this key on the list? Exact answers for lists and columns, in this process or from a server."""

from ._client import Client, EditResult, RemoteSet
from ._errors import (
    AccessError,
    ConditionFailedError,
    Error,
    HasEditsError,
    InvalidKeyError,
    ListRefusedError,
    ServerError,
    SnapshotError,
    UnavailableError,
    UnknownOutcomeError,
    UnknownSetError,
)
from ._results import Answers, Explanation, Explanations
from ._set import Set

__all__ = [
    "AccessError",
    "Answers",
    "Client",
    "ConditionFailedError",
    "EditResult",
    "Error",
    "Explanation",
    "Explanations",
    "HasEditsError",
    "InvalidKeyError",
    "ListRefusedError",
    "RemoteSet",
    "ServerError",
    "Set",
    "SnapshotError",
    "UnavailableError",
    "UnknownOutcomeError",
    "UnknownSetError",
]
