"""Clients and an SMSC that outlive the gateway, and note what they see in the ledger."""

import asyncio
import itertools
import time
from random import Random

from ledger import HELD, SENDERS, Ledger, Message
from wire import (
    BIND_TRANSCEIVER,
    DELIVER_SM,
    HAS_HEADER,
    RECEIPT,
    RESPONSE,
    SUBMIT_SM,
    Link,
    Sm,
    parse_sm,
)

WINDOW = 30


class Smsc:
    """It reports on each message, has a reply to some, and repeats what was not acknowledged."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.ids = itertools.count(1)
        self.owed: set[Sm] = set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        link = Link(reader, writer)
        unanswered: dict[int, Sm] = {}
        async for command, status, sequence, body in link.pdus():
            due: list[Sm] = []
            if command == SUBMIT_SM:
                id_ = next(self.ids)
                link.write(command | RESPONSE, sequence, b"%d\0" % id_)
                due = self.take(parse_sm(body), id_)
            elif command == BIND_TRANSCEIVER:
                link.write(command | RESPONSE, sequence, b"smsc\0")
                due = list(self.owed)
            elif command == DELIVER_SM | RESPONSE and status == 0:
                self.owed.discard(sm := unanswered.pop(sequence))
                if sm.esm_class != RECEIPT:
                    self.ledger.replies_taken.add(sm.text)
            elif not command & RESPONSE:
                link.write(command | RESPONSE, sequence, b"")
            self.owed.update(due)
            unanswered.update((link.request(DELIVER_SM, sm.body()), sm) for sm in due)

    def take(self, sm: Sm, id_: int) -> list[Sm]:
        part, text = (sm.text[6], sm.text[7:]) if sm.esm_class & HAS_HEADER else (1, sm.text)
        self.ledger.messages[int(text)].arrivals.append(part)
        receipt = Sm(sm.destination, sm.source, b"id:%d stat:DELIVRD" % id_, RECEIPT)
        reply = Sm(sm.destination, "1000", b"reply %d" % id_)
        return [receipt, reply] if id_ % 10 == 0 else [receipt]


class Client:
    """One bind of one user."""

    def __init__(self, user: str, link: Link, ledger: Ledger) -> None:
        self.user, self.link, self.ledger = user, link, ledger
        self.unanswered: dict[int, tuple[Message, int]] = {}
        self.answered = asyncio.Event()
        link.request(BIND_TRANSCEIVER, f"{user}\0secret\0\0\x34\0\0\0".encode())

    async def listen(self) -> None:
        async for command, status, sequence, body in self.link.pdus():
            if command == SUBMIT_SM | RESPONSE:
                message, part = self.unanswered.pop(sequence)
                message.statuses[part] = status
                if status == 0:
                    message.ids[part] = body.rstrip(b"\0").decode()
            elif command == DELIVER_SM:
                self.take(parse_sm(body))
                self.link.write(command | RESPONSE, sequence, b"\0")
            self.answered.set()

    def take(self, sm: Sm) -> None:
        if sm.esm_class == RECEIPT:
            id_ = sm.text.split()[0].removeprefix(b"id:").decode()
            self.ledger.receipts[id_].append((self.user, sm))
        else:
            self.ledger.replies_got.add((self.user, sm.text))

    def submit(self, phone: str, parts: int) -> Message:
        message, number = Message(self.user, phone, parts), len(self.ledger.messages)
        self.ledger.messages.append(message)
        for part in range(1, parts + 1):
            header = b"\6\x08\4" + (number % 65536).to_bytes(2) + bytes([parts, part])
            esm_class, header = (HAS_HEADER, header) if parts > 1 else (0, b"")
            sm = Sm(SENDERS[self.user], phone, header + b"%d" % number, esm_class)
            sequence = self.link.request(SUBMIT_SM, sm.body(asks_for_receipt=True))
            self.unanswered[sequence] = (message, part)
        return message

    async def send(self, dice: Random) -> None:
        """The phones change slowly, so that their limits are reached on both sides of a cut."""
        await self.answered.wait()
        while True:
            self.answered.clear()
            while len(self.unanswered) < WINDOW:
                phone = 99_900_000_000 + len(self.ledger.messages) // 6 + dice.randrange(100)
                self.submit(str(phone), dice.choice([1, 1, 1, 1, 3]))
            await (asyncio.sleep(0.2) if self.user == HELD else self.answered.wait())

    async def time_a_message(self) -> None:
        """To a phone of its own, which no limit concerns."""
        await self.answered.wait()
        start = time.monotonic()
        message = self.submit(str(99_800_000_000 + len(self.ledger.messages)), 1)
        while not message.arrivals and time.monotonic() - start < 10:
            await asyncio.sleep(0.005)
        self.ledger.waits.append(time.monotonic() - start)
