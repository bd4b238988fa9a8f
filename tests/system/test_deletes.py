"""What real HTTP clients make of a delete of one key, and how --confirm-deletes stops it."""

import httpx
import pytest
import requests
from harness import ADMIN


@pytest.fixture
def connect(processes):
    """Starts a server whose set `v` has a listed key and an added one, and returns a client of it."""
    clients = []

    def start(*args, env=()):
        server = processes.memberd(*args, env=env)
        server.post("/sets/v/rebuild", "listed\n")
        server.json("PUT", "/sets/v/keys/added")
        clients.append(httpx.Client(base_url=server.url, headers=ADMIN, trust_env=False))
        return clients[-1]

    yield start
    for client in clients:
        client.close()


def members(client):
    """The answers for the listed key and the added one, or None if the set is gone."""
    return client.post("/sets/v/contains", json=["listed", "added"]).json().get("members")


def delete_the_key_of_two_dots(client):
    return client.delete("/sets/v/keys/..")


def delete_a_key_that_is_a_path(client):
    return client.delete("/sets/v/keys/../edits")


def forget_a_null_key_with_requests(client):
    with requests.Session() as session:
        session.trust_env = False
        return session.delete(str(client.base_url.join("/sets/v/edits")), params={"key": None}, headers=ADMIN)


@pytest.mark.parametrize(
    ("accident", "left"),
    [
        (delete_the_key_of_two_dots, None),
        (delete_a_key_that_is_a_path, [True, False]),
        (forget_a_null_key_with_requests, [True, False]),
    ],
)
def test_the_flag_stops_an_accident(connect, accident, left):
    unguarded = connect()
    assert accident(unguarded).status_code == 200
    assert members(unguarded) == left

    guarded = connect(env={"MEMBERD_CONFIRM_DELETES": "true"})
    refusal = accident(guarded)
    assert (refusal.status_code, refusal.json()["code"]) == (400, "invalid_request")
    assert "?confirm=v" in refusal.json()["detail"]
    assert members(guarded) == [True, True]


@pytest.mark.parametrize("flags", [[], ["--confirm-deletes"]])
def test_only_the_name_of_the_set_confirms(connect, flags):
    client = connect(*flags)
    for path in ["/sets/v", "/sets/v/edits"]:
        for name in ["default", "true", ""]:
            assert client.delete(path, params={"confirm": name}).status_code == 400
        assert client.delete(path, params={"confirm": "v", "key": "added"}).status_code == 400
    assert client.delete("/sets/v/edits", params={"key": "other"}).status_code == 200
    assert client.delete("/sets/v/keys", params={"key": ".."}).status_code == 200
    assert members(client) == [True, True]

    assert client.delete("/sets/v/edits", params={"confirm": "v"}).status_code == 200
    assert members(client) == [True, False]
    assert client.delete("/sets/v", params={"confirm": "v"}).json()["deleted"]
    assert members(client) is None
