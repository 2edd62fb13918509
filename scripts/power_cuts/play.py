"""Runs emgd on a disk image under traffic, cuts the power many times, and checks the ledger."""

import argparse
import asyncio
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from random import Random
from subprocess import DEVNULL

from image import Image
from ledger import HELD, LIMIT_IN, LIMIT_OUT, SENDERS, Ledger
from peers import Client, Smsc
from wire import Link

HOST = "127.0.78.1"
PROXY, SMSC, SINK = 12775, 12776, 12777
# Then the traffic is let run out and checked, and the next series gets a new image.
CUTS_IN_SERIES = 50
CONFIG = f"""
THROTTLE_IN=perRecipient
THROTTLE perRecipient <
KEYS=USERNAME,DESTADDR
LIMIT={LIMIT_IN}
TIMESPAN=1D
>
THROTTLE operatorRule <
KEYS=DESTADDR
EXCEPT=USERNAME:{HELD}
LIMIT={{operator_limit}}
TIMESPAN=1D
MODE=REJECT
>
THROTTLE hold <
KEYS=USERNAME
ONLY=USERNAME:{HELD}
LIMIT={{held_limit}}
TIMESPAN=1D
>
DB users <
DBNAME=emg.db
>
CONNECTOR clients <
TYPE=INCOMING
ADDRESS={HOST}:{PROXY}
USERDB=users
ROUTE=operator
INSTANCES=20
WINDOWSIZE=100
>
CONNECTOR operator <
TYPE=OUTGOING
ADDRESS={HOST}:{SMSC}
WINDOWSIZE=50
MO_USER=ann
THROTTLE_OUT=operatorRule
THROTTLE_OUT=hold
>
CONNECTOR sink <
TYPE=OUTGOING
ADDRESS={HOST}:{SINK}
WINDOWSIZE=500
>
"""
Process = subprocess.Popen[bytes]


class Series:
    def __init__(self, emgd: str, directory: Path, dice: Random, tally: Counter[str]) -> None:
        self.emgd, self.dice, self.tally = emgd, dice, tally
        self.image, self.ledger = Image(directory), Ledger()
        # Not on the image, so that the cuts take none of it.
        self.errors, self.logs = directory / "stderr", directory / "log"

    @contextmanager
    def running(self, arguments: str) -> Iterator[Process]:
        command = [self.emgd, "--dir", str(self.image.root), *arguments.split()]
        with (
            self.errors.open("a") as errors,
            Process(
                command, stdout=DEVNULL, stderr=errors, env={"EMGLOGDIR": self.logs}
            ) as process,
        ):
            try:
                yield process
            finally:
                process.kill()

    def configure(self, operator_limit: int, held_limit: int) -> None:
        config = CONFIG.format(operator_limit=operator_limit, held_limit=held_limit)
        with self.image.mounted():
            (self.image.root / "server.cfg").write_text(config)
            with closing(sqlite3.connect(self.image.root / "emg.db")) as users, users:
                users.execute(
                    "CREATE TABLE IF NOT EXISTS emguser (username UNIQUE, password, route)"
                )
                rows = [(user, None) for user in SENDERS] + [("flood", "sink")]
                users.executemany("REPLACE INTO emguser VALUES (?, 'secret', ?)", rows)

    async def connect(self, gateway: Process) -> Link:
        deadline = time.monotonic() + 60
        while gateway.poll() is None and time.monotonic() < deadline:
            with suppress(ConnectionRefusedError):
                return Link(*await asyncio.open_connection(HOST, PROXY))
            await asyncio.sleep(0.005)
        raise SystemExit(f"emgd did not start: {self.errors.read_text().splitlines()[-1:]}")

    @asynccontextmanager
    async def bound(self, gateway: Process) -> AsyncIterator[list[Client]]:
        """The clients read to the end what the gateway wrote before it died."""
        clients = [Client(user, await self.connect(gateway), self.ledger) for user in SENDERS]
        listening = asyncio.gather(*(client.listen() for client in clients))
        yield clients
        gateway.kill()
        await listening

    def cut_power(self, gateway: Process) -> None:
        # Stopped first, so that it cannot tell anyone of the failing disk.
        gateway.send_signal(signal.SIGSTOP)
        self.image.cut_power()
        self.tally["power cuts"] += 1

    async def cut_in_start(self) -> None:
        with self.image.mounted(), self.running("") as gateway:
            await asyncio.sleep(self.dice.uniform(0, 0.08))
            self.cut_power(gateway)
            self.tally["of them, in the first 80 ms of a start"] += 1

    async def cut_in_traffic(self) -> None:
        with self.image.mounted(), self.running("") as gateway, ExitStack() as flood:
            async with self.bound(gateway) as clients:
                await clients[0].time_a_message()
                sending = [asyncio.create_task(client.send(self.dice)) for client in clients]
                longest = 0.3
                # So much fills the log, and some cuts then come in a checkpoint or a compaction.
                if self.dice.random() < 0.15:
                    login = f"--address {HOST}:{PROXY} --user flood --password secret"
                    flood.enter_context(self.running(f"sink --quiet --address {HOST}:{SINK}"))
                    flood.enter_context(self.running(f"load {login} --count 1000000 --duration 3"))
                    self.tally["of them, in a flood"] += 1
                    longest = 2.0
                await asyncio.sleep(self.dice.uniform(0, longest))
                self.cut_power(gateway)
                for task in sending:
                    task.cancel()

    async def run_out(self) -> None:
        self.ledger.left_under_limits = [it for it in self.ledger.messages if it.arrivals]
        self.configure(operator_limit=1_000_000, held_limit=1_000_000)
        with self.image.mounted(), self.running("") as gateway:
            async with self.bound(gateway):
                deadline = time.monotonic() + 30
                while any(self.ledger.losses()) and time.monotonic() < deadline:
                    await asyncio.sleep(0.5)

    async def play(self, cuts: int) -> list[str]:
        """Returns the promises that were broken."""
        self.configure(operator_limit=LIMIT_OUT, held_limit=1)
        async with await asyncio.start_server(Smsc(self.ledger).serve, HOST, SMSC):
            for _cut in range(cuts):
                await (self.cut_in_start() if self.dice.random() < 0.15 else self.cut_in_traffic())
            await self.run_out()
        messages, tally = self.ledger.messages, self.tally
        tally["torn tails"] += self.errors.read_text().count("has a torn tail")
        tally["acknowledged submit_sm"] += sum(len(it.ids) for it in messages)
        tally["acknowledged replies"] += len(self.ledger.replies_taken)
        tally["sent again"] += sum(len(it.arrivals) - len(set(it.arrivals)) for it in messages)
        return list(self.ledger.broken_promises())


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/cut-power")
    parser.add_argument("cuts", type=int, nargs="?", default=100)
    parser.add_argument("--seed", type=int, default=int(time.time()))
    parser.add_argument("--emgd", required=True, help="the binary to run")
    options = parser.parse_args()
    dice, tally = Random(options.seed), Counter({"power cuts": 0})
    print(f"Seed {options.seed}")
    while left := options.cuts - tally["power cuts"]:
        with tempfile.TemporaryDirectory(dir=Path(".cache").resolve()) as directory:
            series = Series(options.emgd, Path(directory), dice, tally)
            broken = asyncio.run(series.play(min(left, CUTS_IN_SERIES)))
        if broken:
            print(*(f"Promise {line}" for line in broken[:20]), sep="\n")
            sys.exit(f"Broken, by promise: {dict(Counter(line[0] for line in broken))}")
        print("; ".join(f"{name}: {count:,}" for name, count in tally.items()), flush=True)
    print("The five promises held.")


if __name__ == "__main__":
    main()
