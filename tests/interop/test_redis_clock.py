"""A Redis whose clock is set while it runs, by libfaketime."""

import os
from pathlib import Path

from conftest import Client, start_redis, wait_for


def test_a_step_back_stops_nothing_and_any_step_raises_an_alarm(serve, gateway, smsc, tmp_path):
    def set_clock(offset):
        (tmp_path / "next").write_text(offset)
        (tmp_path / "next").replace(tmp_path / "clock")

    set_clock("+0")
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    faked = {
        # libc's malloc goes before jemalloc, which reads the clock while libfaketime starts.
        "LD_PRELOAD": f"{library} libc.so.6",
        "FAKETIME_TIMESTAMP_FILE": str(tmp_path / "clock"),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    gateway.join(start_redis(serve, env=os.environ | faked), 1)
    gateway.edit("#THROUGHPUT=50", "THROUGHPUT=50")
    gateway.edit("LIMIT=10\nTIMESPAN=1M", "LIMIT=1\nTIMESPAN=1S")
    gateway.start()
    alice = Client(gateway.port)
    assert alice.statuses("9991", 2) == [0, 0]
    smsc.messages(2)

    set_clock("-600")
    wait_for(lambda: "clock has stepped back by 10M" in gateway.log())
    assert alice.statuses("9991", 2) == [0, 0x58]
    assert len(smsc.messages(3)) == 3
    set_clock("-480")
    wait_for(lambda: "clock has stepped forward by 2M" in gateway.log())
