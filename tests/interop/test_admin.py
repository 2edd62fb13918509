"""promtool and Chromium on the ADMIN listener."""

import http.client
import os
import re
import subprocess

import pytest
from conftest import Client, free_port

MARKUP = "<img src=x>"


@pytest.fixture
def admin(gateway, smsc):
    """The port of a gateway that has passed one message, holds two and has rejected two."""
    port = free_port()
    gateway.edit("#ADMIN=127.0.0.1:9775", f"ADMIN=127.0.0.1:{port}")
    gateway.edit("KEYS=USERNAME,DESTADDR", "KEYS=DESTADDR,MESSAGE")
    gateway.edit("LIMIT=10\nTIMESPAN=1M", "LIMIT=1\nTIMESPAN=1H")
    gateway.start()
    alice = Client(gateway.port)
    assert [alice.submit(MARKUP, b"confidential").status for _ in range(5)] == [0, 0, 0, 0x58, 0x58]
    smsc.messages(1)
    return port


def test_promtool_accepts_the_metrics(admin):
    request = http.client.HTTPConnection("127.0.0.1", admin)
    request.request("GET", "/metrics")
    metrics = request.getresponse().read()
    assert b'verdict="rejected"} 2' in metrics
    subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)


def test_the_page_draws_the_traffic_and_shows_no_text_and_no_markup(admin, tmp_path):
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{part}" for part in quiet)]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    command += [f"--user-data-dir={tmp_path}/browser", "--virtual-time-budget=1500", "--dump-dom"]
    page = subprocess.check_output([*command, f"http://127.0.0.1:{admin}/"], text=True, timeout=120)

    assert re.findall(r'class="sum">(\d+)<', page) == ["1", "2", "2"]
    assert page.count("<rect") == 3 * 120
    for cell in ("clients", "listening", "bound", "connector operator", "perRecipient (in)"):
        assert f">{cell}<" in page
    assert "DESTADDR=&lt;img src=x&gt;" in page
    assert "<img" not in page
    assert "confidential" not in page
    assert set(re.findall(r'(?:src|href)="(.*?)"', page)) == {"page.js", "data:,"}
