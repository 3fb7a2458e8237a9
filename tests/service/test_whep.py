"""WebRTC. Each check runs in `in_namespace.py`, inside a network namespace of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import tool

pytestmark = pytest.mark.realtime

NETWORK = """
ip link set lo up
ip link add eth0 type veth peer name eth1
ip address add 10.99.1.2/24 dev eth0
ip link set eth0 up
ip link set eth1 up
ip route add default via 10.99.1.1
exec "$@"
"""


@pytest.mark.parametrize("check", ["chromium_plays_through_loss", "bad_offers_get_a_status"])
def test_in_a_namespace(flashes, check):
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    script = Path(__file__).with_name("in_namespace.py")
    command = [tool("unshare"), "--net", "sh", "-ec", NETWORK, "sh", sys.executable, script]
    env = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    env["PYTHONPATH"] = str(script.parent.parent)
    done = subprocess.run(
        [*command, check, flashes.path.parent], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
