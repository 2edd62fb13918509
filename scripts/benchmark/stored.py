"""The parts of the benchmark that fill the spool: with held messages, and with histories."""

import json
import subprocess
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from rig import (
    MIB,
    MILLION,
    Figures,
    Node,
    Peers,
    end_to_end,
    gateway,
    load,
    policy,
    sink,
    wait_until,
)


def backlog(build: str, _: Peers) -> Figures:
    for count in (MILLION // 10, MILLION):
        for name, figure in one_backlog(build, count):
            yield f"{count:,} held: {name}", figure


def one_backlog(build: str, count: int) -> Figures:
    """Each recipient has had its one message, and has a second held: a key and a line for each."""

    def settings(span: str) -> str:
        # What is kept about sent messages ages out after DLR_EXPIRE.
        return "DLR_EXPIRE=10\n" + policy("operatorRule", "OUT", "USERNAME,DESTADDR", 1, span)

    with sink(), gateway(build, settings("1D")) as node:
        options = f"--count {count} --recipients {count}"
        load(options)
        wait_until(lambda: not node.status()["queues"])
        yield "time to take them, s", load(options)["seconds"]
        wait_until(lambda: node.status()["policies"][0]["held"] == count)
        time.sleep(10)
        before = node.cpu_seconds()
        time.sleep(10)
        yield "CPU, %", (node.cpu_seconds() - before) * 10
        yield "memory, MiB", node.memory() / MIB
        yield "disk, MiB", node.disk() / MIB
        other = load("--count 1 --binds 1 --receipts", "other")
        yield "another user's message and its receipt, ms", other["seconds"] * 1000
        yield "start after kill -9, s", node.restart()
        wait_until(lambda: node.status()["policies"][0]["held"] == count)
        yield "memory after that start, MiB", node.memory() / MIB
        node.configure(settings("1S"))
        started = time.monotonic()
        node.command("reload")
        wait_until(lambda: not node.status()["queues"])
        yield "time to send them, s", time.monotonic() - started
        time.sleep(25)
        yield "disk once all has aged out, MiB", node.disk() / MIB
        yield "memory once all has aged out, MiB", node.memory() / MIB


def max_delay(build: str, _: Peers) -> Figures:
    """Each message is held for a moment by a policy with a long MAX_DELAY, and then leaves."""
    settings = policy("pace", "OUT", "USERNAME", 20_000, "1S\nMAX_DELAY=1D")
    with sink(), gateway(build, "DLR_EXPIRE=10\n" + settings) as node:
        for _round in range(24):
            load("--count 100000")
            wait_until(lambda: not node.status()["queues"])
        time.sleep(15)
        yield "After 2,400,000 were held under MAX_DELAY: memory, MiB", node.memory() / MIB


def answers(build: str, _: Peers) -> Figures:
    with gateway(build, "") as node:
        with sink():
            load(f"--count {10 * MILLION} --duration 10M --receipts")
        yield "10,000,000 stored: disk, bytes for each", node.disk() / (10 * MILLION)
        # Receipts have ids too, so only the first is sure to be a message's.
        number = json.loads(node.command("trace 1 --json"))[0]["destination"]
        histories = json.loads(node.command(f"trace --to {number} --json"))
        for name, command in (
            ("trace ID", f"trace {histories[len(histories) // 2]['id']}"),
            ("trace --to", f"trace --to {number}"),
            ("report", "report --by user,connector,country,day"),
        ):
            seconds = timeit.timeit(partial(node.command, command), number=1)
            yield f"10,000,000 stored: {name}, s", seconds
        if b"export" in node.command("help"):
            yield from export(node)


def export(node: Node) -> Figures:
    """The traffic is 1,000 messages a second, first by itself and then during the export."""
    alone = end_to_end("--rate 1000")["arrival_ms"]
    before, rows, most, started = node.memory(), 0, 0, time.monotonic()
    with (
        ThreadPoolExecutor() as threads,
        subprocess.Popen([*node.run, "export"], stdout=subprocess.PIPE) as command,
    ):
        traffic = threads.submit(end_to_end, "--rate 1000")
        while command.stdout and (piece := command.stdout.read(MIB)):
            rows, most = rows + piece.count(b"\n"), max(most, node.memory())
    yield "Export: rows", rows - 1
    yield "Export: time, s", time.monotonic() - started
    yield "Export: more memory, MiB", (most - before) / MIB
    yield "Export: p99 of traffic before it, ms", alone["p99"]
    yield "Export: p99 of traffic during it, ms", traffic.result()["arrival_ms"]["p99"]
