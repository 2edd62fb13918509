"""The release binary that EMGD names, between peers that others wrote. See scripts/interop."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
import smpplib.client
import smpplib.smpp

HERE = Path(__file__).parent
PATIENCE = 30
MARKUP = "<img src=x>"
TOKEN = "s3cret"


def wait_for(look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def serve():
    """Starts a server that ends with the test, and waits until it listens at the port."""
    servers = []

    def start(port, *command, **options):
        # In a process group of its own, so that a server that is a script ends with its children.
        words = [str(word) for word in command]
        servers.append(subprocess.Popen(words, start_new_session=True, **options))
        wait_for(lambda: listens(port))
        return servers[-1]

    yield start
    for server in servers:
        if server.poll() is None:
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


class Smsc:
    def __init__(self, serve, directory):
        self.port, self.log = free_port(), directory / "smsc.jsonl"
        with self.log.open("w") as log:
            serve(self.port, "node", HERE / "smsc.js", self.port, stdout=log)

    def messages(self, count):
        """All that it has taken, once those are at least so many."""
        wait_for(lambda: self.log.read_text().count("\n") >= count)
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]


class Gateway:
    def __init__(self, serve, directory, smsc):
        self.serve, self.directory, self.smsc, self.port = serve, directory, smsc, free_port()
        self.binary = os.environ["EMGD"]
        self.run("init")
        for user in ("alice", "bob"):
            self.run("user", "add", user, "--password", "secret")
        self.edit("127.0.0.1:2775", f"127.0.0.1:{self.port}")
        self.edit("127.0.0.1:2776", f"127.0.0.1:{smsc.port}")
        self.edit("#PASSWORD=", "PASSWORD=secret")
        self.edit("#MO_USER=alice", "MO_USER=alice")

    def edit(self, old, new):
        """Changes server.cfg, which starts as the example."""
        file = self.directory / "server.cfg"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def command(self, *arguments):
        return [self.binary, "--dir", self.directory, *arguments]

    def run(self, *arguments):
        return subprocess.check_output(self.command(*arguments), text=True, timeout=PATIENCE)

    def log(self):
        return (self.directory / "log/general").read_text()

    def join(self, redis, node):
        """Makes it a node of the Redis at this port."""
        self.edit("#ADMIN=", f"REDIS=redis://127.0.0.1:{redis}\nNODEID={node}\n#ADMIN=")

    def status(self):
        return json.loads(self.run("status", "--json"))

    def start(self):
        (self.directory / "emgd.sock").unlink(missing_ok=True)
        self.process = self.serve(self.port, *self.command())
        wait_for((self.directory / "emgd.sock").exists)

    def crash(self):
        self.process.kill()
        self.process.wait()


class Client:
    """A transceiver on smpplib."""

    def __init__(self, port, user="alice", source="127.0.0.1"):
        self.smpp = smpplib.client.Client(
            "127.0.0.1", port, PATIENCE, allow_unknown_opt_params=True
        )
        self.delivered = []
        self.smpp._socket = self.smpp._create_socket()
        self.smpp._socket.bind((source, 0))
        self.smpp.connect()
        self.smpp.bind_transceiver(system_id=user, password="secret")

    def read(self):
        pdu = self.smpp.read_pdu()
        if pdu.command == "deliver_sm":
            self.delivered.append(pdu)
            answer = smpplib.smpp.make_pdu("deliver_sm_resp", client=self.smpp)
            answer.sequence = pdu.sequence
            self.smpp.send_pdu(answer)
        return pdu

    def submit(self, to, text=b"hello", **fields):
        self.smpp.send_message(
            source_addr="12345", destination_addr=to, short_message=text, **fields
        )
        while (pdu := self.read()).command != "submit_sm_resp":
            pass
        return pdu

    def statuses(self, to, count):
        return [self.submit(to, b"%d" % number).status for number in range(1, count + 1)]

    def deliveries(self, count):
        while len(self.delivered) < count:
            self.read()
        return self.delivered

    def __del__(self):
        with contextlib.suppress(Exception):
            self.smpp.disconnect()


def start_redis(serve, **options):
    port = free_port()
    serve(port, "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", **options)
    return port


@pytest.fixture
def smsc(serve, tmp_path):
    return Smsc(serve, tmp_path)


@pytest.fixture
def gateway(serve, tmp_path, smsc):
    """Set up from the example configuration, and yet to be started."""
    return Gateway(serve, tmp_path / "emg", smsc)


@pytest.fixture
def admin(gateway, smsc):
    """The port of a gateway that has passed one message, holds two and has rejected two."""
    port = free_port()
    gateway.edit("#ADMIN=127.0.0.1:9775", f"ADMIN=127.0.0.1:{port}\nADMIN_TOKEN={TOKEN}")
    gateway.edit("KEYS=USERNAME,DESTADDR", "KEYS=DESTADDR,MESSAGE")
    gateway.edit("LIMIT=10\nTIMESPAN=1M", "LIMIT=1\nTIMESPAN=1H")
    gateway.start()
    alice = Client(gateway.port)
    assert [alice.submit(MARKUP, b"confidential").status for _ in range(5)] == [0, 0, 0, 0x58, 0x58]
    smsc.messages(1)
    return port
