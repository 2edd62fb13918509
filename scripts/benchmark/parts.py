"""What the benchmark measures. Each part gives named figures for one build in one round."""

import json
import os
import re
import resource
import socket
import statistics
import struct
import time
import timeit
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path

from instructions import instructions
from jasmin_peer import through_jasmin
from rig import (
    ADMIN,
    HOST,
    MIB,
    MILLION,
    NATIONAL,
    PROXY,
    REDIS,
    SMSC,
    THREE_POLICIES,
    Figures,
    Node,
    Peers,
    end_to_end,
    gateway,
    load,
    policy,
    redis,
    scratch,
    sink,
    through_haproxy,
    wait_until,
)
from stored import answers, backlog, max_delay

HAPROXY = "HAProxy: messages a second"
DISK_P99 = "The disk alone at 5,000 a second: p99, ms"


@dataclass
class Part:
    measure: Callable[[str, Peers], Figures]
    rounds: int
    # What others achieve in the same round.
    peers: Callable[[], Peers] = dict


def other_proxies() -> Peers:
    peers = {
        "The load generator alone: messages a second": end_to_end(port=SMSC)["per_second"],
        HAPROXY: through_haproxy()["per_second"],
    }
    if "JASMIN" in os.environ:
        peers["Jasmin, which does not sync: messages a second"] = through_jasmin()["per_second"]
    return peers


def speed(build: str, peers: Peers) -> Figures:
    in_redis = f"REDIS=redis://{HOST}:{REDIS}\nNODEID=1\n"
    for name, options, general in (
        ("Three policies", "", ""),
        ("With a receipt for each", "--receipts", ""),
        ("The mix", f"--mix --receipts --uuids {NATIONAL}", "DEFAULT_COUNTRY=SE\n"),
        ("With the policies in Redis", "", in_redis),
        ("Parts of long messages, with Redis", "--parts 2", in_redis),
    ):
        with (
            redis() if general == in_redis else nullcontext(),
            gateway(build, general + THREE_POLICIES) as node,
        ):
            result = end_to_end(options)
            yield f"{name}: messages a second", result["per_second"]
            yield f"{name}: share of HAProxy", result["per_second"] / peers[HAPROXY]
            yield f"{name}: CPU for each, µs", node.cpu_seconds() * MILLION / result["accepted"]
            yield f"{name}: bytes written for each", node.written() / result["accepted"]


def disk_alone() -> Peers:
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
    return {DISK_P99.replace("p99", "p50"): marks[49], DISK_P99: marks[98]}


def latency(build: str, _: Peers) -> Figures:
    """From the client's write to the SMSC's read."""
    for name, general in (("At 5,000 a second", ""), ("At 5,000 a second, SYNC=0", "SYNC=0\n")):
        with gateway(build, general + THREE_POLICIES):
            times = end_to_end("--rate 5000")["arrival_ms"]
        for mark in ("p50", "p99"):
            yield f"{name}: {mark}, ms", times[mark]


def keys(build: str, _: Peers) -> Figures:
    """The memory is what a policy by recipient takes beyond one with a single key."""
    for count in (MILLION, 10 * MILLION):
        one_key, _seconds, _wait = make_keys(build, count, "USERNAME")
        memory, seconds, _wait = make_keys(build, count, "DESTADDR")
        yield f"{count:,} keys: time to make them, s", seconds
        yield f"{count:,} keys: bytes for each", (memory - one_key) / count
    # Without syncs, no answer waits for the disk, and each waits for any pause of the core.
    longest = make_keys(build, 10 * MILLION, "DESTADDR", "SYNC=0\n")[2]
    yield "10,000,000 keys, SYNC=0: longest wait for an answer, ms", longest


def make_keys(build: str, count: int, fields: str, general: str = "") -> tuple[int, float, float]:
    """Returns the memory, the seconds that it took, and the longest wait for an answer."""
    with gateway(build, general + policy("p", "IN", fields, 10 * MILLION)) as node, sink():
        wait_until(lambda: node.status()["connectors"][1]["binds"] > 0)
        result = load(f"--count {count} --recipients {count} --duration 10M")
        wait_until(lambda: not node.status()["queues"])
        return node.memory(), result["seconds"], result["answer_ms"]["max"]


def policies(build: str, _: Peers) -> Figures:
    """A reload adds 2,000 policies that nothing uses, while 1,000 messages a second pass."""
    idle = "".join(f"THROTTLE idle{n} <\nLIMIT=1\nTIMESPAN=1H\n>\n" for n in range(2000))
    with gateway(build, THREE_POLICIES) as node, ThreadPoolExecutor() as threads:
        traffic = threads.submit(end_to_end, "--rate 1000")
        time.sleep(4)
        node.configure(THREE_POLICIES + idle)
        seconds = timeit.timeit(lambda: node.command("reload"), number=1)
        yield "2,000 idle policies: the reload, s", seconds
        yield "2,000 idle policies: longest wait, ms", traffic.result()["arrival_ms"]["max"]
        yield "2,000 idle policies: log lines lost", node.status()["lost_log_lines"]
        yield "2,000 idle policies: disk, MiB", node.disk() / MIB
        yield "2,000 idle policies: threads", node.count("task")
        yield "2,000 idle policies: descriptors", node.count("fd")
        yield "2,000 idle policies: start, s", node.restart()


def binds(build: str, _: Peers) -> Figures:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    body = b"bulk\0secret\0\0\x34\0\0\0"
    with gateway(build, THREE_POLICIES) as node, ExitStack() as clients:
        before = node.memory()
        for _number in range(5000):
            client = clients.enter_context(socket.create_connection((HOST, PROXY)))
            client.sendall(struct.pack(">4I", 16 + len(body), 9, 0, 1) + body)
            client.recv(64)
        wait_until(lambda: node.status()["connectors"][0]["binds"] == 5000)
        yield "5,000 idle binds: memory, MiB", (node.memory() - before) / MIB


def simulate(build: str, _: Peers) -> Figures:
    """`emgd simulate` on a million rows, a hundred to the second."""
    with scratch() as directory:
        node, traffic = Node(build, directory), directory / "traffic.csv"
        node.configure(THREE_POLICIES)
        with traffic.open("w") as rows:
            rows.write("time,user,source,destination,text\n")
            for n in range(MILLION):
                stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(1_800_000_000 + n // 100))
                rows.write(f"{stamp},user{n % 20},Shop,999{n * 7919 % 300_000},Your code is {n}\n")
        seconds = timeit.timeit(lambda: node.command(f"simulate {traffic}"), number=1)
        yield "emgd simulate on 1,000,000 rows, s", seconds


def post(path: str, request: dict[str, str]) -> None:
    url, headers = f"http://{HOST}:{ADMIN}/v1/{path}", {"Authorization": "Bearer secret"}
    urllib.request.urlopen(urllib.request.Request(url, json.dumps(request).encode(), headers))


def daily(build: str, _: Peers) -> Figures:
    """The three policies alone, and with a long list, users' own limits and overrides."""
    with gateway(build, THREE_POLICIES):
        plain = end_to_end()["per_second"]
    general = f"ADMIN={HOST}:{ADMIN}\nADMIN_TOKEN=secret\n{THREE_POLICIES}"
    users = ["bulk", *(f"user{n}" for n in range(9999))]
    limits = {user: f"perRecipient:{100 + n}" for n, user in enumerate(users)}
    with gateway(build, general, limits) as node, ThreadPoolExecutor() as threads:
        with (node.directory / "list.txt").open("w") as numbers:
            numbers.writelines(f"{46700000000 + 7 * n}\n" for n in range(5 * MILLION))
        # Or one of emgd's syncs would wait for that file.
        os.sync()
        scopes = [{"to": f"4790{n:06}"} for n in range(5000)]
        scopes += [{"to": f"45{n}*"} for n in range(2500)]
        scopes += [{"user": f"user{n}", "to": "999*"} for n in range(2500)]
        list(threads.map(lambda scope: post("block", scope), scopes))
        traffic = threads.submit(end_to_end, "--rate 1000")
        time.sleep(3)
        node.configure(general + policy("optOut", "IN", "USERNAME\nONLY=DESTADDR@list.txt", 0))
        seconds = timeit.timeit(lambda: node.command("reload"), number=1)
        yield "A list of 5,000,000: the reload, s", seconds
        yield "A list of 5,000,000: longest wait, ms", traffic.result()["arrival_ms"]["max"]
        laden = end_to_end()["per_second"]
    yield "With it, 10,000 own limits and 10,000 overrides: messages a second", laden
    yield "With it, 10,000 own limits and 10,000 overrides: share of without", laden / plain


def pumping(build: str, _: Peers) -> Figures:
    """The second recipe, with limits so high that all passes and is counted."""
    manual = (Path(__file__).parent / "../../docs/recipes.md").read_text()
    recipe = manual.split("## Pumping, with confirmations")[1].split("```")[1].removeprefix("cfg")
    speeds = []
    for policies in (THREE_POLICIES, re.sub(r"LIMIT=\d+", "LIMIT=10000000", recipe)):
        with gateway(build, policies):
            speeds.append(end_to_end()["per_second"])
    yield "The recipe against pumping: messages a second", speeds[1]
    yield "The recipe against pumping: share of the three policies'", speeds[1] / speeds[0]


PARTS = {
    "speed": Part(speed, 5, other_proxies),
    "instructions": Part(instructions, 1),
    "latency": Part(latency, 5, disk_alone),
    "backlog": Part(backlog, 1),
    "max-delay": Part(max_delay, 1),
    "keys": Part(keys, 1),
    "policies": Part(policies, 3),
    "binds": Part(binds, 1),
    "simulate": Part(simulate, 5),
    "daily": Part(daily, 3),
    "pumping": Part(pumping, 3),
    "answers": Part(answers, 1),
}
