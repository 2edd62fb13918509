"""From the last release, which EMGD_RELEASED names, to this build."""

import json
import os

from conftest import Client, Gateway, start_redis, wait_for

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


def test_a_released_node_and_a_new_one_share_limits_and_receipts(serve, smsc, tmp_path):
    redis, nodes = start_redis(serve), []
    for number, binary in enumerate(["EMGD_RELEASED", "EMGD"], 1):
        node = Gateway(serve, tmp_path / binary, smsc)
        node.join(redis, number)
        node.binary = os.environ[binary]
        node.start()
        nodes.append(node)
    for node in nodes:
        wait_for(lambda node=node: node.status()["cluster"]["peers"])
        wait_for(lambda node=node: node.status()["connectors"][1]["binds"])
        assert not node.status()["alarms"]

    old, new = (Client(node.port) for node in nodes)
    for recipient, first, second in [("9991", old, new), ("9992", new, old)]:
        assert first.statuses(recipient, 2) + second.statuses(recipient, 2) == [0, 0, 0, 0x58]
        assert first.statuses(recipient, 1) == [0x58]
    for client in (old, new):
        our_id = client.submit("9993", b"cross", registered_delivery=1).message_id
        assert client.deliveries(1)[0].receipted_message_id == our_id
    for node in nodes:
        log = node.directory / "log/connector.operator"
        wait_for(lambda log=log: "receipt-relayed" in log.read_text())
        assert json.loads(node.run("report", "--json"))[0]["accepted"] == 8
        assert len(json.loads(node.run("trace", "--to", "9993", "--json"))) == 2
    # The released node cannot export, so only the new node's four and its refusals are there.
    rows = [json.loads(line) for line in nodes[1].run("export", "--json").splitlines()]
    assert [row["id"] % 1000 for row in rows if row["id"]] == [2] * 4
