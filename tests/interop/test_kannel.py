"""Kannel as a client. It calls a message's dlr-url only if it can match the receipt itself."""

import http.client
import http.server
import threading
from urllib.parse import urlencode

import pytest
from conftest import free_port, wait_for

CONFIG = """
group = core
admin-port = {admin}
admin-interface = 127.0.0.1
admin-password = unused
smsbox-port = {boxes}
smsbox-interface = 127.0.0.1
dlr-storage = internal

group = smsc
smsc = smpp
smsc-id = emgd
host = 127.0.0.1
port = {emgd}
transceiver-mode = true
smsc-username = alice
smsc-password = secret
system-type = ""

group = smsbox
bearerbox-host = 127.0.0.1
sendsms-port = {sendsms}
sendsms-interface = 127.0.0.1

group = sendsms-user
username = tester
password = secret

group = sms-service
keyword = default
get-url = "http://127.0.0.1:{application}/reply?from=%p&text=%a"
max-messages = 0
"""


@pytest.fixture
def application():
    """Notes the URLs that Kannel calls."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.calls.append(self.path)
            self.send_response(200)
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls = []
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_kannel_matches_its_receipts_and_gets_a_reply(gateway, smsc, serve, application, tmp_path):
    gateway.start()
    ports = {name: free_port() for name in ("admin", "boxes", "sendsms")}
    config = tmp_path / "kannel.conf"
    config.write_text(
        CONFIG.format(emgd=gateway.port, application=application.server_port, **ports)
    )
    serve(ports["boxes"], "bearerbox", "-v", 2, config)
    serve(ports["sendsms"], "smsbox", "-v", 2, config)
    wait_for(lambda: gateway.status()["connectors"][0]["binds"] == 1)

    for text in ("first", "ping"):
        report = f"http://127.0.0.1:{application.server_port}/receipt?of={text}&state=%d"
        query = {"username": "tester", "password": "secret", "from": "12345", "to": "9991"}
        query |= {"text": text, "dlr-mask": 3, "dlr-url": report}
        request = http.client.HTTPConnection("127.0.0.1", ports["sendsms"])
        request.request("GET", f"/cgi-bin/sendsms?{urlencode(query)}")
        assert request.getresponse().status == 202

    assert [message["text"] for message in smsc.messages(2)] == ["first", "ping"]
    wait_for(lambda: len(application.calls) == 3)
    assert sorted(application.calls) == [
        "/receipt?of=first&state=1",
        "/receipt?of=ping&state=1",
        "/reply?from=9991&text=pong",
    ]
