"""From the last release, which EMGD_RELEASED names, to this build."""

import os

from conftest import Client, wait_for

HOLD = """
THROTTLE_OUT=hold
THROTTLE hold <
KEYS=USERNAME
LIMIT=5
TIMESPAN=1H
>
"""


def test_what_a_killed_release_had_acknowledged_and_counted_is_kept(gateway, smsc):
    gateway.edit("CONNECTOR operator <", HOLD + "CONNECTOR operator <")
    gateway.binary = os.environ["EMGD_RELEASED"]
    gateway.start()
    alice = Client(gateway.port)
    assert alice.statuses("99900000", 3) == [0, 0, 0]
    assert all(alice.submit(f"9991{n:04}", b"%d" % n).status == 0 for n in range(497))
    wait_for(lambda: sum(queue["depth"] for queue in gateway.status()["queues"]) == 495)
    gateway.crash()

    gateway.binary = os.environ["EMGD"]
    gateway.start()
    assert Client(gateway.port).statuses("99900000", 1) == [0x58]
    assert len(smsc.messages(5)) == 5
    gateway.edit("LIMIT=5\n", "LIMIT=1000\n")
    gateway.run("reload")
    assert len(smsc.messages(500)) == 500
