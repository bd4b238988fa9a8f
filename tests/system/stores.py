"""Real S3 look-alikes on loopback, with telemetry and update checks off."""

import subprocess

import boto3
import botocore.config
import botocore.exceptions
from harness import eventually, free_port, s3_environment

REAL_STORES = ["minio", "seaweedfs"]
SECRET = "dummy-secret"


def start_minio(processes, folder, port):
    env = {"MINIO_ROOT_USER": "dummy", "MINIO_ROOT_PASSWORD": SECRET, "HOME": folder}
    env |= {"MINIO_UPDATE": "off", "MINIO_CALLHOME_ENABLE": "off", "MINIO_BROWSER": "off"}
    command = ["env", *(f"{name}={value}" for name, value in env.items()), "minio", "server", "--quiet"]
    processes.start([*command, "--address", f"127.0.0.1:{port}", folder / "data"], stdout=subprocess.DEVNULL)


def start_seaweedfs(processes, folder, port):
    names = ["master.port", "volume.port", "filer.port"]
    names += [f"{name}.grpc" for name in [*names, "s3.port"]]
    ports = set()
    while len(ports) < len(names):
        ports |= {free_port()} - {port}
    command = ["env", "AWS_ACCESS_KEY_ID=dummy", f"AWS_SECRET_ACCESS_KEY={SECRET}", "weed", "server"]
    command += [f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-filer", "-s3", f"-s3.port={port}", "-s3.port.iceberg=0"]
    command += ["-master.volumeSizeLimitMB=256", "-volume.max=32"]
    command += [f"-{name}={other}" for name, other in zip(names, ports, strict=True)]
    processes.start(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def start_store(kind, processes, folder):
    """Returns the variables that reach it, once its bucket `memberd` takes writes."""
    port = free_port()
    {"minio": start_minio, "seaweedfs": start_seaweedfs}[kind](processes, folder, port)
    env = s3_environment(port) | {"AWS_SECRET_ACCESS_KEY": SECRET}
    client = boto3.client(
        "s3",
        endpoint_url=env["AWS_ENDPOINT"],
        aws_access_key_id="dummy",
        aws_secret_access_key=SECRET,
        region_name="us-east-1",
        config=botocore.config.Config(retries={"total_max_attempts": 1}, defaults_mode="legacy"),
    )

    def takes_writes():
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket="memberd")
            # A new SeaweedFS takes one write, and holds the next back for 20 seconds.
            return [client.put_object(Bucket="memberd", Key=f"first{n}", Body=b"write") for n in range(5)]
        except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
            return False

    eventually(takes_writes, 120)
    return env
