"""A client on smpplib, through emgd, to an SMSC on node-smpp."""

import sqlite3

import smpplib.gsm
from conftest import Client, wait_for

THROTTLED = 0x58
OUTGOING_LIMIT = "LIMIT=10\nTIMESPAN=1M"


def test_the_fourth_message_to_a_recipient_is_refused(gateway, smsc):
    gateway.start()
    alice = Client(gateway.port)
    assert alice.statuses("9991", 4) == [0, 0, 0, THROTTLED]
    assert alice.submit("9992").status == 0
    assert [message["text"] for message in smsc.messages(4)] == ["1", "2", "3", "hello"]


def test_an_outgoing_policy_spaces_the_rest(gateway, smsc):
    gateway.edit(OUTGOING_LIMIT, "LIMIT=1\nTIMESPAN=1S")
    gateway.start()
    assert Client(gateway.port).statuses("9991", 4) == [0, 0, 0, THROTTLED]
    first, second, third = smsc.messages(3)
    assert [first["text"], second["text"], third["text"]] == ["1", "2", "3"]
    # Node reads its clock when it gets to a message, which on a busy machine is late.
    assert min(second["at"] - first["at"], third["at"] - second["at"]) > 0.8


def test_a_users_own_policy_comes_from_sqlite(gateway):
    gateway.edit(
        "DB users <", "THROTTLE trial <\nKEYS=USERNAME\nLIMIT=1\nTIMESPAN=1D\n>\nDB users <"
    )
    with sqlite3.connect(gateway.directory / "emg.db") as users:
        users.execute("UPDATE emguser SET throttle = 'trial' WHERE username = 'bob'")
    gateway.start()
    assert Client(gateway.port, "bob").statuses("9991", 2) == [0, THROTTLED]
    assert Client(gateway.port, "alice").statuses("9991", 2) == [0, 0]


def test_a_reload_changes_a_limit_on_a_live_bind(gateway):
    gateway.start()
    alice = Client(gateway.port)
    assert alice.statuses("9991", 4) == [0, 0, 0, THROTTLED]
    gateway.edit("LIMIT=3", "LIMIT=5")
    assert "THROTTLE perRecipient changed" in gateway.run("-reload")
    assert alice.statuses("9991", 3) == [0, 0, THROTTLED]


def test_a_restart_forgets_neither_counts_nor_held_messages(gateway, smsc):
    gateway.edit(OUTGOING_LIMIT, "LIMIT=1\nTIMESPAN=1H")
    gateway.start()
    assert Client(gateway.port).statuses("9991", 3) == [0, 0, 0]
    wait_for(lambda: [queue["depth"] for queue in gateway.status()["queues"]] == [2])
    gateway.crash()
    gateway.start()
    assert Client(gateway.port).submit("9991").status == THROTTLED
    wait_for(lambda: gateway.status()["policies"][1]["held"] == 2)
    gateway.edit("LIMIT=1\n", "LIMIT=3\n")
    gateway.run("reload")
    assert [message["text"] for message in smsc.messages(3)] == ["1", "2", "3"]


def test_a_receipt_with_our_id_and_a_reply_come_back(gateway):
    gateway.start()
    alice = Client(gateway.port)
    our_id = alice.submit("9991", b"ping", registered_delivery=1).message_id
    receipt, reply = sorted(alice.deliveries(2), key=lambda pdu: -pdu.esm_class)
    assert receipt.receipted_message_id == our_id
    assert receipt.short_message.startswith(b"id:" + our_id + b" ")
    assert (reply.source_addr, reply.short_message) == (b"9991", b"pong")


def test_a_long_text_counts_once(gateway, smsc):
    gateway.start()
    alice, text = Client(gateway.port), "Привет! " * 40
    parts, coding, esm_class = smpplib.gsm.make_parts(text)
    for part in parts:
        assert alice.submit("9991", part, data_coding=coding, esm_class=esm_class).status == 0
    assert len(parts) == 5
    assert "".join(message["text"] for message in smsc.messages(5)) == text
    assert alice.statuses("9991", 3) == [0, 0, THROTTLED]
