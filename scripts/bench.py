"""The benchmark behind scripts/bench. It prints one line for each figure."""

import argparse
import json
import os
import resource
import socket
import sqlite3
import statistics
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

HOST = "127.0.77.1"
PROXY, SMSC, REDIS = 12775, 12776, 12779
MILLION = 1_000_000
MIB = 1 << 20
ROUNDS = 5

Json = dict[str, Any]


def policy(name: str, direction: str, keys: str, limit: int, span: str = "1H") -> str:
    options = f"KEYS={keys}\nLIMIT={limit}\nTIMESPAN={span}"
    return f"THROTTLE_{direction}={name}\nTHROTTLE {name} <\n{options}\n>\n"


THREE_POLICIES = (
    policy("perRecipient", "IN", "USERNAME,DESTADDR", 100)
    + policy("sameText", "IN", "MESSAGE", 100)
    + policy("operatorRule", "OUT", "DESTADDR", 100)
)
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


def report(what: str, figure: str) -> None:
    print(f"{what:<58} {figure}", flush=True)


def spread(figures: list[float], form: str) -> str:
    return f"{statistics.median(figures):{form}} ({min(figures):{form}} to {max(figures):{form}})"


def wait_until(is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not is_so():
        if time.monotonic() > deadline:
            raise TimeoutError("waited two minutes in vain")
        time.sleep(0.05)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def running(port: int, *command: str | Path) -> Iterator["subprocess.Popen[bytes]"]:
    """A server, from when it listens at the port."""
    if listens(port):
        raise OSError(f"{HOST}:{port} is in use")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: server.poll() is not None or listens(port))
            if server.returncode is not None:
                raise OSError(f"{command} ended with status {server.returncode}")
            yield server
        finally:
            server.kill()


def emgd(arguments: str) -> list[str]:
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

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.pid = 0
        self.stack = ExitStack()

    def configure(self, policies: str) -> None:
        (self.directory / "server.cfg").write_text(policies + CONNECTORS)

    def command(self, arguments: str) -> bytes:
        return subprocess.check_output(emgd(f"--dir {self.directory} {arguments}"))

    def restart(self) -> float:
        """Kills it if it runs. Returns the seconds until the new one answers a command."""
        self.stack.close()
        (self.directory / "emgd.sock").unlink(missing_ok=True)
        started = time.monotonic()
        self.pid = self.stack.enter_context(running(PROXY, *emgd(f"--dir {self.directory}"))).pid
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

    def disk(self) -> int:
        return int(subprocess.check_output(["du", "-sb", self.directory / "spool"]).split()[0])


@contextmanager
def scratch() -> Iterator[Path]:
    # Not in /tmp, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=Path(".cache").resolve()) as directory:
        yield Path(directory)


@contextmanager
def gateway(policies: str) -> Iterator[Node]:
    with scratch() as directory:
        with sqlite3.connect(directory / "emg.db") as users:
            users.execute("CREATE TABLE emguser (username, password)")
            users.execute("INSERT INTO emguser VALUES ('bulk', 'secret'), ('other', 'secret')")
        node = Node(directory)
        node.configure(policies)
        with node.stack:
            node.restart()
            yield node


def sink() -> Any:
    return running(SMSC, *emgd(f"sink --quiet --address {HOST}:{SMSC}"))


def through_haproxy() -> Json:
    with scratch() as directory:
        (directory / "haproxy.cfg").write_text(HAPROXY)
        with running(PROXY, "haproxy", "-f", directory / "haproxy.cfg"):
            return end_to_end()


def through_emgd(options: str = "", general: str = "") -> Json:
    with gateway(general + THREE_POLICIES):
        return end_to_end(options)


def through_emgd_and_redis() -> Json:
    with running(REDIS, "redis-server", "--bind", HOST, "--port", str(REDIS), "--save", ""):
        return through_emgd(general=f"REDIS=redis://{HOST}:{REDIS}\nNODEID=1\n")


def speed() -> None:
    """Messages a second. The peers take turns, because a shared machine's speed swings."""
    ways: dict[str, Callable[[], Json]] = {
        "The load generator alone": lambda: end_to_end(port=SMSC),
        "HAProxy": through_haproxy,
        "emgd": through_emgd,
        "emgd with a receipt for each message": lambda: through_emgd("--receipts"),
        "emgd with its policies in Redis": through_emgd_and_redis,
    }
    rounds = [{name: way()["per_second"] for name, way in ways.items()} for _ in range(ROUNDS)]
    for name in ways:
        share = statistics.median(rates[name] / rates["HAProxy"] for rates in rounds)
        report(
            name,
            f"{spread([rates[name] for rates in rounds], ',.0f')} a second, {share:.3f} of HAProxy",
        )


def latency() -> None:
    """From the client's write to the SMSC's read, in turn with the least that a sync takes."""
    ways: dict[str, Callable[[], Json]] = {
        "The disk alone": disk_alone,
        "emgd": lambda: through_emgd("--rate 5000")["arrival_ms"],
        "emgd with SYNC=0": lambda: through_emgd("--rate 5000", "SYNC=0\n")["arrival_ms"],
    }
    rounds = [{name: way() for name, way in ways.items()} for _ in range(ROUNDS)]
    for name in ways:
        p50, p99 = (
            spread([times[name][mark] for times in rounds], ".2f") for mark in ("p50", "p99")
        )
        report(f"{name} at 5,000 a second", f"p50 {p50}, p99 {p99} ms")


def disk_alone() -> Json:
    """Appends what has come at 5,000 a second to a file, and syncs it."""
    waits: list[float] = []
    with scratch() as directory, (directory / "log").open("wb", buffering=0) as file:
        start = time.monotonic()
        while len(waits) < 8 * 5000:
            due = range(len(waits), int((time.monotonic() - start) * 5000))
            if due:
                file.write(bytes(200 * len(due)))
                os.fdatasync(file)
                elapsed = time.monotonic() - start
                waits += [1000 * (elapsed - (number + 1) / 5000) for number in due]
    marks = statistics.quantiles(waits, n=100)
    return {"p50": marks[49], "p99": marks[98]}


def backlog() -> None:
    """Each recipient has had its one message, and has a second held: a key and a line for each."""
    for count in (MILLION // 10, MILLION):
        rule = policy("operatorRule", "OUT", "USERNAME,DESTADDR", 1, "1D")
        # What is kept about sent messages ages out after DLR_EXPIRE.
        with sink(), gateway("DLR_EXPIRE=10\n" + rule) as node:
            name, options = f"{count:,} held", f"--count {count} --recipients {count}"
            load(options)
            wait_until(lambda: not node.status()["queues"])
            seconds = load(options)["seconds"]
            wait_until(lambda: node.status()["policies"][0]["held"] == count)  # noqa: B023
            report(f"{name}: time to take them", f"{seconds:.2f} s")
            time.sleep(10)
            before = node.cpu_seconds()
            time.sleep(10)
            report(f"{name}: CPU", f"{(node.cpu_seconds() - before) * 10:.1f}%")
            report(f"{name}: memory", f"{node.memory() / MIB:.0f} MiB")
            report(f"{name}: disk", f"{node.disk() / MIB:.0f} MiB")
            report(f"{name}: another user's message and its receipt", time_to_receipt())
            report(f"{name}: start after kill -9", f"{node.restart():.2f} s")
            wait_until(lambda: node.status()["policies"][0]["held"] == count)  # noqa: B023
            report(f"{name}: memory after that start", f"{node.memory() / MIB:.0f} MiB")
            shorter = policy("operatorRule", "OUT", "USERNAME,DESTADDR", 1, "1S")
            node.configure("DLR_EXPIRE=10\n" + shorter)
            node.command("reload")
            started = time.monotonic()
            wait_until(lambda: not node.status()["queues"])
            report(f"{name}: time to send them", f"{time.monotonic() - started:.2f} s")
            time.sleep(25)
            freed = f"{node.disk() / MIB:.1f} MiB of disk, {node.memory() / MIB:.0f} MiB of memory"
            report(f"{name}: once all is sent and has aged out", freed)


def time_to_receipt() -> str:
    return f"{load('--count 1 --binds 1 --receipts', 'other')['seconds'] * 1000:.1f} ms"


def keys() -> None:
    """The memory that a policy by recipient takes, beyond one with a single key."""
    for count in (MILLION, 10 * MILLION):
        sizes = []
        for fields in ("USERNAME", "DESTADDR"):
            with gateway(policy("p", "IN", fields, 10 * MILLION)) as node, sink():
                wait_until(lambda: node.status()["connectors"][1]["binds"] > 0)
                seconds = load(f"--count {count} --recipients {count}")["seconds"]
                wait_until(lambda: not node.status()["queues"])
                sizes.append(node.memory())
        figures = f"{(sizes[1] - sizes[0]) / count:.0f} bytes each, made in {seconds:.1f} s"
        report(f"{count:,} keys with one message", figures)


def binds() -> None:
    """The memory of idle binds."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    body = b"bulk\0secret\0\0\x34\0\0\0"
    with gateway(THREE_POLICIES) as node, ExitStack() as clients:
        before = node.memory()
        for _ in range(5000):
            client = clients.enter_context(socket.create_connection((HOST, PROXY)))
            client.sendall(struct.pack(">4I", 16 + len(body), 9, 0, 1) + body)
            client.recv(64)
        wait_until(lambda: node.status()["connectors"][0]["binds"] == 5000)
        report("5,000 idle binds", f"{(node.memory() - before) / MIB:.0f} MiB more")


def simulate() -> None:
    """`emgd simulate` on a million rows, a hundred to the second."""
    with scratch() as directory:
        node, traffic = Node(directory), directory / "traffic.csv"
        node.configure(THREE_POLICIES)
        with traffic.open("w") as rows:
            rows.write("time,user,source,destination,text\n")
            for n in range(MILLION):
                stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(1_800_000_000 + n // 100))
                rows.write(f"{stamp},user{n % 20},Shop,999{n * 7919 % 300_000},Your code is {n}\n")
        started = time.monotonic()
        node.command(f"simulate {traffic}")
        report("emgd simulate on 1,000,000 rows", f"{time.monotonic() - started:.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (speed, latency, backlog, keys, binds, simulate)}
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
