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
