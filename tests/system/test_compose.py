"""The mounts of deploy/compose.yaml, as Compose resolves them."""

import subprocess
from pathlib import Path

import pytest
import yaml
from harness import ROOT


@pytest.fixture(scope="module")
def services():
    command = ["/usr/bin/docker-compose", "-f", ROOT / "deploy/compose.yaml", "config"]
    return yaml.safe_load(subprocess.check_output(command, env={"MEMBERD_ADMIN_TOKEN": "dummy"}))["services"]


def bind_mounts(service):
    """Maps each path in the container to the path on the host that is mounted there."""
    volumes = [volume.split(":") for volume in service["volumes"]]
    return {Path(target): Path(source) for source, target, *_ in volumes if source.startswith("/")}


def on_host(service, path):
    for target, source in bind_mounts(service).items():
        if Path(path).is_relative_to(target):
            return source / Path(path).relative_to(target)
    pytest.fail(f"{path} is not mounted")


def test_only_folders_are_mounted(services):
    for service in services.values():
        for source in bind_mounts(service).values():
            assert source.is_dir(), f"a container would not see {source} replaced by rename"


@pytest.mark.parametrize("name", ["memberd1", "memberd2", "memberd3"])
def test_a_replica_finds_its_source(services, name):
    source = services[name]["environment"]["MEMBERD_SOURCE"]
    assert on_host(services[name], source).samefile(ROOT / "deploy/blocked.txt")


def test_haproxy_finds_its_configuration(services):
    default_path = "/usr/local/etc/haproxy/haproxy.cfg"
    assert on_host(services["haproxy"], default_path).samefile(ROOT / "deploy/haproxy.cfg")


@pytest.mark.parametrize("name", ["memberd1", "memberd2", "memberd3"])
def test_a_replica_asks_for_deletes_to_be_confirmed(services, name):
    assert services[name]["environment"]["MEMBERD_CONFIRM_DELETES"] == "true"
