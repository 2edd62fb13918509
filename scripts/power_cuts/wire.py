"""As much of SMPP as the peers need."""

import asyncio
import struct
from collections.abc import AsyncIterator
from dataclasses import dataclass

SUBMIT_SM, DELIVER_SM, BIND_TRANSCEIVER = 4, 5, 9
RESPONSE = 0x8000_0000
RECEIPT, HAS_HEADER = 0x04, 0x40
HEADER = struct.Struct(">4I")


@dataclass(frozen=True)
class Sm:
    source: str
    destination: str
    text: bytes
    esm_class: int = 0

    def body(self, asks_for_receipt: bool = False) -> bytes:
        addresses = f"\0\1\1{self.source}\0\1\1{self.destination}\0".encode()
        fields = [self.esm_class, 0, 0, 0, 0, asks_for_receipt, 0, 0, 0, len(self.text)]
        return addresses + bytes(fields) + self.text


def parse_sm(body: bytes) -> Sm:
    """For those with no service_type and no times."""
    source, destination, rest = body[3:].replace(b"\0\1\1", b"\0", 1).split(b"\0", 2)
    return Sm(source.decode(), destination.decode(), rest[10 : 10 + rest[9]], rest[0])


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer
        self.sequence = 0

    def request(self, command: int, body: bytes) -> int:
        self.sequence += 1
        self.write(command, self.sequence, body)
        return self.sequence

    def write(self, command: int, sequence: int, body: bytes) -> None:
        if not self.writer.is_closing():
            self.writer.write(HEADER.pack(HEADER.size + len(body), command, 0, sequence) + body)

    async def pdus(self) -> AsyncIterator[tuple[int, int, int, bytes]]:
        """The command, status, sequence number and body of each, until the link is lost."""
        try:
            while True:
                length, *header = HEADER.unpack(await self.reader.readexactly(HEADER.size))
                command, status, sequence = header
                yield command, status, sequence, await self.reader.readexactly(length - HEADER.size)
        except (OSError, asyncio.IncompleteReadError):
            self.writer.close()
