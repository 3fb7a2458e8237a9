"""docker-compose.yml without Docker: each service's own command and health check, as processes.

Every service gets a network namespace, its host name, and a hosts file that names the others.
Folders in a temporary place stand in for the image's /videos, /titles and /tmp.
"""

import contextlib
import graphlib
import json
import os
import re
import secrets
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support import ROOT, Process, tool, wait_for

pytestmark = pytest.mark.realtime

COMPOSE = ROOT / "docker-compose.yml"


def resolved_services(**variables):
    """As the compose tool reads them, which also validates the file."""
    command = [tool("docker-compose"), "--file", COMPOSE, "config"]
    env = {"PATH": os.environ["PATH"], **variables}
    return yaml.safe_load(subprocess.run(command, env=env, capture_output=True, check=True).stdout)[
        "services"
    ]


class Hosts:
    def __init__(self, names, folder, stack):
        self._prefix, self._folder, self._stack = f"amc-{secrets.token_hex(3)}-", folder, stack
        addresses = {name: f"10.99.0.{index}" for index, name in enumerate(names, 2)}
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))
        self._add("switch", "link add bridge0 up type bridge")
        for index, (name, address) in enumerate(addresses.items()):
            (folder / name).mkdir()
            cable = f"link add eth0 type veth peer name port{index} netns {self._prefix}switch"
            self._add(name, cable, f"address add {address}/24 dev eth0", "link set eth0 up")
            self._ip("switch", f"link set port{index} master bridge0 up")

    def _ip(self, name, command):
        subprocess.run(["ip", "-netns", self._prefix + name, *command.split()], check=True)

    def _add(self, name, *commands):
        subprocess.run([tool("ip"), "netns", "add", self._prefix + name], check=True)
        self._stack.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + name])
        for command in "link set lo up", *commands:
            self._ip(name, command)

    def command(self, name, words):
        places = {"/videos": "videos", "/titles": "titles", "/tmp": name}
        pattern = r"(?<![\w:/])(/videos|/titles|/tmp)\b"
        words = [
            re.sub(pattern, lambda found: str(self._folder / places[found[1]]), word)
            for word in words
        ]
        hosts = shlex.quote(str(self._folder / "hosts"))
        setup = f'mount --bind {hosts} /etc/hosts && hostname {name} && exec "$@"'
        return [
            "ip",
            "netns",
            "exec",
            self._prefix + name,
            "unshare",
            "--uts",
            "sh",
            "-c",
            setup,
            "sh",
            *words,
        ]


def environment(service):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    kept = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    return kept | {"PATH": path} | service["environment"]


def is_healthy(hosts, name, service):
    kind, *words = service["healthcheck"]["test"]
    command = hosts.command(name, ["sh", "-c", *words] if kind == "CMD-SHELL" else words)
    return subprocess.run(command, env=environment(service), capture_output=True).returncode == 0


def test_the_file_is_valid_and_publishes_on_loopback_only():
    services = resolved_services(VIDEOS="/srv/films")
    assert services.keys() >= {"server", "netem", "client"}
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert "/srv/films:/videos:ro" in services["server"]["volumes"]
    assert re.search(r"^USER amc$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


@pytest.mark.parametrize("token", ["", "secret"])
def test_the_services_come_up_heal_and_stop(video, tmp_path, token):
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    services = resolved_services(AMC_TOKEN=token)
    (tmp_path / "videos").mkdir()
    (tmp_path / "videos" / "balloons.mp4").symlink_to(video)
    needs = {name: service.get("depends_on", {}) for name, service in services.items()}
    with contextlib.ExitStack() as stack:
        hosts, running = Hosts(services, tmp_path, stack), {}
        for name in graphlib.TopologicalSorter(needs).static_order():
            service = services[name]
            assert not is_healthy(hosts, name, service)
            command = hosts.command(name, shlex.split(service["command"]))
            running[name] = stack.enter_context(Process(program=command, env=environment(service)))
            wait_for(lambda name=name: is_healthy(hosts, name, services[name]), 120)

        def get(path):
            script = "import httpx, json, sys; print(httpx.get(**json.loads(sys.argv[1])).text)"
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            words = [
                "python",
                "-c",
                script,
                json.dumps({"url": f"http://server:8080{path}", "headers": headers}),
            ]
            return json.loads(
                subprocess.check_output(hosts.command("client", words), env=environment(service))
            )

        wait_for(lambda: any(session["macroblocksReplaced"] for session in get("/api/sessions")))
        assert [session["monitor"] for session in get("/api/sessions")] == [True, True]
        assert get("/api/link")["counters"]["lost"] > 0
        for name, process in reversed(running.items()):
            assert process.stop() == 0, process.log
            assert "Traceback" not in process.log
            assert "client" not in name or "Luma PSNR" in process.output
