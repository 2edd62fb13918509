"""The benchmark behind scripts/bench. It prints one line for each figure."""

import argparse
import os
import resource
import socket
import statistics
import struct
import time
import timeit
from collections.abc import Callable
from contextlib import ExitStack

from jasmin_peer import through_jasmin
from rig import (
    HOST,
    PROXY,
    REDIS,
    SMSC,
    Json,
    Node,
    end_to_end,
    gateway,
    load,
    redis,
    scratch,
    sink,
    through_haproxy,
    wait_until,
)

MILLION = 1_000_000
MIB = 1 << 20
ROUNDS = 5


def policy(name: str, direction: str, keys: str, limit: int, span: str = "1H") -> str:
    options = f"KEYS={keys}\nLIMIT={limit}\nTIMESPAN={span}"
    return f"THROTTLE_{direction}={name}\nTHROTTLE {name} <\n{options}\n>\n"


THREE_POLICIES = (
    policy("perRecipient", "IN", "USERNAME,DESTADDR", 100)
    + policy("sameText", "IN", "MESSAGE", 100)
    + policy("operatorRule", "OUT", "DESTADDR", 100)
)


def report(what: str, figure: str) -> None:
    print(f"{what:<58} {figure}", flush=True)


def spread(figures: list[float], form: str) -> str:
    return f"{statistics.median(figures):{form}} ({min(figures):{form}} to {max(figures):{form}})"


def through_emgd(options: str = "", general: str = "") -> Json:
    with gateway(general + THREE_POLICIES):
        return end_to_end(options)


def through_emgd_and_redis() -> Json:
    with redis():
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
    if "JASMIN" in os.environ:
        ways["Jasmin, which does not sync"] = through_jasmin
    rounds = [{name: way()["per_second"] for name, way in ways.items()} for _ in range(ROUNDS)]
    for name in ways:
        share = statistics.median(rates[name] / rates["HAProxy"] for rates in rounds)
        report(
            name,
            f"{spread([rates[name] for rates in rounds], ',.0f')} a second, {share:.2g} of HAProxy",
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
                seconds = load(f"--count {count} --recipients {count} --duration 10M")["seconds"]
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
        times = timeit.repeat(lambda: node.command(f"simulate {traffic}"), number=1, repeat=ROUNDS)
        report("emgd simulate on 1,000,000 rows", f"{spread(times, '.2f')} s")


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
