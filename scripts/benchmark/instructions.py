"""Counts instructions with valgrind. Unlike time, that does not swing with the machine."""

import os
import socket
import struct
import subprocess
import uuid
from collections.abc import Callable, Iterator
from functools import partial

from rig import HOST, NATIONAL, SMSC, THREE_POLICIES, Node, gateway, load, wait_until

COUNT = 40_000
DELIVER_SM, RESPONSE = 5, 1 << 31


def count(build: str, settings: str, traffic: Callable[[Node, int], object]) -> tuple[float, float]:
    """The instructions for each PDU: of the whole process, and of the core's thread.

    Counting begins after a warm-up, and ends after a clean stop, so it includes the work that
    emgd leaves for its next checkpoint.
    """
    callgrind = "valgrind --tool=callgrind --instr-atstart=no --separate-threads=yes"
    with gateway(build, settings + THREE_POLICIES, wrapper=callgrind) as node:
        traffic(node, 2000)
        node.command(f"backup {node.directory}/warm-up")
        subprocess.check_output(["vgdb", f"--pid={node.pid}", "instrumentation", "on"])
        traffic(node, COUNT)
        node.command("stop")
        os.waitid(os.P_PID, node.pid, os.WEXITED | os.WNOWAIT)
        threads = [path.read_text() for path in node.directory.glob("callgrind.out.*-*")]
    totals = [int(thread.rsplit("totals:", 1)[1]) for thread in threads]
    # The core's thread is by far the busiest.
    return sum(totals) / COUNT, max(totals) / COUNT


def send(options: str, _: Node, messages: int) -> None:
    load(f"--count {messages} --sink {HOST}:{SMSC} --warm-up 6 --duration 10M {options}")


def read_header(peer: socket.socket) -> tuple[int, int]:
    """The command and the sequence number of the next PDU."""
    length, command, _, sequence = struct.unpack(">4I", peer.recv(16, socket.MSG_WAITALL))
    peer.recv(length - 16, socket.MSG_WAITALL)
    return command, sequence


def pdu(command: int, sequence: int, body: bytes) -> bytes:
    return struct.pack(">4I", 16 + len(body), command, 0, sequence) + body


def unknown_receipt(sequence: int) -> bytes:
    text = f"id:{uuid.uuid4()} sub:001 dlvrd:001 stat:DELIVRD err:000 text:".encode()
    fields = b"\0\1\1" + b"999000000000\0\5\0load\0\4" + bytes(8)
    return pdu(DELIVER_SM, sequence, fields + bytes([len(text)]) + text)


def send_unknown_receipts(node: Node, receipts: int) -> None:
    """Plays an SMSC that reports on messages which it never got."""
    with socket.create_server((HOST, SMSC)) as listener, listener.accept()[0] as peer:
        bind, sequence = read_header(peer)
        peer.sendall(pdu(bind | RESPONSE, sequence, b"\0"))
        for first in range(1, receipts, 100):
            peer.sendall(b"".join(map(unknown_receipt, range(first, first + 100))))
            for _ in range(100):
                while read_header(peer)[0] != DELIVER_SM | RESPONSE:
                    pass
    wait_until(lambda: not node.status()["queues"])


def idle_connectors(number: int) -> str:
    """Each is an account of its own, at a port where nothing listens."""
    options = f"TYPE=OUTGOING\nADDRESS={HOST}:1\nUSERNAME=idle"
    return "".join(f"CONNECTOR idle{n} <\n{options}{n}\n>\n" for n in range(number))


def instructions(build: str, _: dict[str, float]) -> Iterator[tuple[str, float]]:
    cases: list[tuple[str, str, Callable[[Node, int], object]]] = [
        ("A plain message", "", partial(send, "")),
        ("With a receipt, and UUIDs as ids", "", partial(send, "--receipts --uuids")),
        ("A national number", "DEFAULT_COUNTRY=SE\n", partial(send, NATIONAL)),
        ("A part of a long message", "", partial(send, "--parts 2")),
        ("An unknown receipt, 1 connector", "", send_unknown_receipts),
        ("An unknown receipt, 31 connectors", idle_connectors(30), send_unknown_receipts),
    ]
    for name, settings, traffic in cases:
        process, core = count(build, settings, traffic)
        yield f"{name}: instructions", process
        yield f"{name}: of those, on the core's thread", core
