"""Starts the servers of a measurement on loopback, and drives load through them."""

import json
import os
import resource
import signal
import socket
import sqlite3
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

MILLION = 1_000_000
MIB = 1 << 20
Figures = Iterator[tuple[str, float]]
Peers = dict[str, float]
HOST = "127.0.77.1"
PROXY, SMSC, REDIS, ADMIN = 12775, 12776, 12779, 12780
Json = dict[str, Any]
Server = subprocess.Popen[bytes]


CONNECTORS = f"""
DB users <
DBNAME=emg.db
>
CONNECTOR clients <
TYPE=INCOMING
ADDRESS={HOST}:{PROXY}
USERDB=users
ROUTE=operator
INSTANCES=10000
WINDOWSIZE=100
>
CONNECTOR operator <
TYPE=OUTGOING
ADDRESS={HOST}:{SMSC}
INSTANCES=4
WINDOWSIZE=100
>
"""
HAPROXY = f"""
defaults
    mode tcp
    timeout connect 5s
    timeout client 60s
    timeout server 60s
listen relay
    bind {HOST}:{PROXY}
    server smsc {HOST}:{SMSC}
"""


def policy(name: str, direction: str, keys: str, limit: int, span: str = "1H") -> str:
    options = f"KEYS={keys}\nLIMIT={limit}\nTIMESPAN={span}"
    return f"THROTTLE_{direction}={name}\nTHROTTLE {name} <\n{options}\n>\n"


THREE_POLICIES = (
    policy("perRecipient", "IN", "USERNAME,DESTADDR", 100)
    + policy("sameText", "IN", "MESSAGE", 100)
    + policy("operatorRule", "OUT", "DESTADDR", 100)
)


# Swedish mobile numbers without their country code. They go only to our own SMSC.
NATIONAL = "--first-recipient 0701000000"


def wait_until(is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 300
    while not is_so():
        if time.monotonic() > deadline:
            raise TimeoutError("waited five minutes in vain")
        time.sleep(0.05)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def running(port: int, *command: str | Path, cwd: Path | None = None) -> Iterator[Server]:
    """A server, from when it listens at the port."""
    if listens(port):
        raise OSError(f"{HOST}:{port} is in use")
    # In a process group of its own, so that a server that is a script ends with its children.
    with Server(command, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True, cwd=cwd) as server:
        try:
            wait_until(lambda: server.poll() is not None or listens(port))
            if server.returncode is not None:
                raise OSError(f"{command} ended with status {server.returncode}")
            yield server
        finally:
            if server.returncode is None:
                os.killpg(server.pid, signal.SIGKILL)


def emgd(arguments: str) -> list[str]:
    """The load generator and the SMSC are always those of this checkout."""
    return [os.environ["EMGD"], *arguments.split()]


def load(options: str, user: str = "bulk", port: int = PROXY) -> Json:
    login = f"--address {HOST}:{port} --user {user} --password secret"
    result: Json = json.loads(subprocess.check_output(emgd(f"load --json {login} {options}")))
    if result["refused"]:
        raise ValueError(f"messages were refused: {result['refused']}")
    return result


def end_to_end(options: str = "", port: int = PROXY) -> Json:
    """Eight seconds of load, counted at the SMSC, which the load generator plays too."""
    fixed = f"--count 100000000 --duration 8 --sink {HOST}:{SMSC} --warm-up 2"
    return load(f"{fixed} {options}", port=port)


class Node:
    """An emgd in a directory of its own."""

    def __init__(self, binary: str, directory: Path, wrapper: str = "") -> None:
        """`wrapper` is a command that the daemon is run under."""
        self.wrapper = wrapper.split()
        self.run = [binary, "--dir", str(directory)]
        self.directory = directory
        self.pid = 0
        self.stack = ExitStack()

    def configure(self, policies: str) -> None:
        (self.directory / "server.cfg").write_text(policies + CONNECTORS)

    def command(self, arguments: str) -> bytes:
        return subprocess.check_output(self.run + arguments.split())

    def restart(self) -> float:
        """Kills it if it runs. Returns the seconds until the new one answers a command."""
        self.stack.close()
        (self.directory / "emgd.sock").unlink(missing_ok=True)
        started = time.monotonic()
        daemon = running(PROXY, *self.wrapper, *self.run, cwd=self.directory)
        self.pid = self.stack.enter_context(daemon).pid
        wait_until((self.directory / "emgd.sock").exists)
        self.status()
        return time.monotonic() - started

    def status(self) -> Json:
        status: Json = json.loads(self.command("status --json"))
        return status

    def memory(self) -> int:
        pages = Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * resource.getpagesize()

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")

    def written(self) -> int:
        """The bytes that it has written to files: the spool and the logs."""
        return int(Path(f"/proc/{self.pid}/io").read_text().split("wchar:")[1].split()[0])

    def disk(self) -> int:
        """With what has been allocated ahead."""
        return int(subprocess.check_output(["du", "-sB1", self.directory / "spool"]).split()[0])

    def count(self, what: str) -> int:
        """How many entries /proc has for it in `task` or `fd`."""
        return len(list(Path(f"/proc/{self.pid}/{what}").iterdir()))


@contextmanager
def scratch() -> Iterator[Path]:
    # Not in /tmp, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=Path(".cache").resolve()) as directory:
        yield Path(directory)


@contextmanager
def gateway(
    binary: str, policies: str, throttles: Json | None = None, wrapper: str = ""
) -> Iterator[Node]:
    """`throttles` are more users, each with its column of that name."""
    with scratch() as directory:
        with sqlite3.connect(directory / "emg.db") as users:
            users.execute("CREATE TABLE emguser (username, password, throttle)")
            rows = {"bulk": None, "other": None, **(throttles or {})}.items()
            users.executemany("INSERT INTO emguser VALUES (?, 'secret', ?)", rows)
        node = Node(binary, directory, wrapper)
        node.configure(policies)
        with node.stack:
            node.restart()
            yield node


def sink() -> AbstractContextManager[Server]:
    return running(SMSC, *emgd(f"sink --quiet --address {HOST}:{SMSC}"))


def redis() -> AbstractContextManager[Server]:
    return running(REDIS, "redis-server", "--bind", HOST, "--port", str(REDIS), "--save", "")


def through_haproxy() -> Json:
    with scratch() as directory:
        (directory / "haproxy.cfg").write_text(HAPROXY)
        with running(PROXY, "haproxy", "-f", directory / "haproxy.cfg"):
            return end_to_end()
