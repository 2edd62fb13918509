"""What has crossed the wire, and the five promises as checks of it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from wire import Sm

# A user's messages to one phone, and everybody's.
LIMIT_IN, LIMIT_OUT = 2, 3
# Each user has a sender address of their own. Carol's messages are all held, but for the first.
SENDERS = {"ann": "1001", "bob": "1002", "carol": "1003"}
HELD = "carol"
THROTTLED = 0x58
LONGEST_WAIT = 3.0


@dataclass
class Message:
    user: str
    phone: str
    parts: int
    # By part: the answer's status, and the id that came with status 0.
    statuses: dict[int, int] = field(default_factory=dict)
    ids: dict[int, str] = field(default_factory=dict)
    # The parts that the SMSC has got, in order and with repeats.
    arrivals: list[int] = field(default_factory=list)


@dataclass
class Ledger:
    messages: list[Message] = field(default_factory=list)
    # By the id in their text, each with the user who got it.
    receipts: dict[str, list[tuple[str, Sm]]] = field(default_factory=lambda: defaultdict(list))
    replies_taken: set[bytes] = field(default_factory=set)
    replies_got: set[tuple[str, bytes]] = field(default_factory=set)
    # From each submit_sm that was timed until the SMSC had it, in seconds.
    waits: list[float] = field(default_factory=list)
    # The messages that had left when the outgoing limits were lifted.
    left_under_limits: list[Message] = field(default_factory=list)

    def broken_promises(self) -> Iterator[str]:
        yield from self.losses()
        yield from self.passed_limits()
        yield from self.misdeliveries()
        yield from (f"4: a message waited {it:.1f} s" for it in self.waits if it > LONGEST_WAIT)
        yield from self.cut_messages()

    def losses(self) -> Iterator[str]:
        for message in self.messages:
            for part, id_ in message.ids.items():
                receipts = self.receipts.get(id_, [])
                has_failed = any(b"stat:DELIVRD" not in sm.text for _, sm in receipts)
                if not receipts or not (has_failed or part in message.arrivals):
                    yield f"1: id {id_} has not been sent, or has had no receipt: {message}"
        for text in self.replies_taken - {text for _, text in self.replies_got}:
            yield f"1: {text.decode()} was acknowledged, and not delivered"

    def passed_limits(self) -> Iterator[str]:
        taken = Counter((it.user, it.phone) for it in self.messages if it.ids or it.arrivals)
        yield from (f"2: {n} were taken for {key}" for key, n in taken.items() if n > LIMIT_IN)
        sent = Counter(it.phone for it in self.left_under_limits if it.user != HELD)
        yield from (f"2: {n} were sent to {phone}" for phone, n in sent.items() if n > LIMIT_OUT)
        if (held := sum(it.user == HELD for it in self.left_under_limits)) > 1:
            yield f"2: {held} of {HELD}'s messages left"

    def misdeliveries(self) -> Iterator[str]:
        owners: dict[str, Message] = {}
        for message in self.messages:
            for id_ in message.ids.values():
                if owners.setdefault(id_, message) is not message:
                    yield f"3: id {id_} was given twice"
        for id_, receipts in self.receipts.items():
            for user, sm in receipts:
                owner = owners.get(id_)
                is_right = owner is None or (owner.user, owner.phone) == (user, sm.source)
                if sm.destination != SENDERS[user] or not is_right:
                    yield f"3: {user} got {sm}, which is about {owner}"
        yield from (f"3: {user} got a reply" for user, _ in self.replies_got if user != "ann")

    def cut_messages(self) -> Iterator[str]:
        for message in self.messages:
            is_half_refused = message.ids and THROTTLED in message.statuses.values()
            first_copies = list(dict.fromkeys(message.arrivals))
            whole = list(range(1, message.parts + 1))
            is_cut = len(message.ids) == message.parts and first_copies not in ([], whole)
            if is_half_refused or is_cut:
                yield f"5: {message}"
