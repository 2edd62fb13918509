"""node-smpp on both sides."""

import json
import subprocess

from conftest import HERE, PATIENCE


def test_a_message_gets_its_receipt_and_a_reply(gateway, smsc):
    gateway.start()
    command = ["node", HERE / "client.js", str(gateway.port), "ping åäö 🙂"]
    heard = json.loads(subprocess.check_output(command, timeout=PATIENCE))
    assert smsc.messages(1)[0]["text"] == "ping åäö 🙂"
    assert heard["receipt"]["id"] == heard["id"]
    assert heard["receipt"]["text"].startswith(f"id:{heard['id']} ")
    assert heard["reply"] == "pong"


def test_the_probe_finds_its_smsc_sound(gateway, smsc):
    report = json.loads(gateway.run("probe", "operator", "--to", "99912345", "--json"))
    assert (report["ok"], report["lines"], report["steps"][-1]["step"]) == (True, [], "receipt")
    assert [message["to"] for message in smsc.messages(1)] == ["99912345"]
