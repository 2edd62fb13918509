"""Jasmin between the same client and SMSC, from the Python environment that JASMIN names."""

import os
import signal
import socket
import time
from pathlib import Path

from rig import HOST, PROXY, REDIS, SMSC, Json, end_to_end, redis, running, scratch

AMQP, EPMD, ERLANG, CONSOLE = 12781, 12782, 12783, 12784
CONFIG = f"""
[smpp-server]
bind = {HOST}
port = {PROXY}
[amqp-broker]
host = {HOST}
port = {AMQP}
spec = {{specification}}
[redis-client]
host = {HOST}
port = {REDIS}
[jcli]
bind = {HOST}
port = {CONSOLE}
authentication = False
[router]
bind = {HOST}
[client-management]
bind = {HOST}
[smpp-server-pb]
bind = {HOST}
"""
SETUP = f"""
group -a,gid g,ok,user -a,uid u,gid g,username bulk,password secret,ok
smppccm -a,cid operator,host {HOST},port {SMSC},submit_throughput 0,con_fail_delay 1,ok
mtrouter -a,type DefaultRoute,connector smppc(operator),rate 0,ok,smppccm -1 operator
"""


def type_setup() -> None:
    with socket.create_connection((HOST, CONSOLE)) as console:
        for line in SETUP.replace("\n", ",").split(","):
            console.sendall(line.encode() + b"\r\n")
            time.sleep(0.3)


def through_jasmin() -> Json:
    home = Path(os.environ["JASMIN"])
    rabbit = next(Path(".cache/servers").resolve().glob("**/sbin/rabbitmq-env")).parent
    with scratch() as directory:
        specification = next(home.glob("**/amqp0-9-1.stripped.xml"))
        (directory / "jasmin.cfg").write_text(CONFIG.format(specification=specification))
        (directory / "rabbit.conf").write_text("loopback_users = none\n")
        places = ["HOME", "RABBITMQ_MNESIA_BASE", "RABBITMQ_LOG_BASE"]
        places += ["ROOT_PATH", "CONFIG_PATH", "LOG_PATH", "STORE_PATH"]
        env = ["env", *(f"{place}={directory}" for place in places)]
        env += [
            f"ERL_EPMD_ADDRESS={HOST}",
            f"ERL_EPMD_PORT={EPMD}",
            f"RABBITMQ_CONFIG_FILE={directory}/rabbit.conf",
            f"RABBITMQ_ENABLED_PLUGINS_FILE={directory}/plugins",
            "RABBITMQ_NODENAME=bench@localhost",
            f"RABBITMQ_NODE_IP_ADDRESS={HOST}",
            f"RABBITMQ_NODE_PORT={AMQP}",
            f"RABBITMQ_DIST_PORT={ERLANG}",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-kernel inet_dist_use_interface {127,0,0,1}",
        ]
        with (
            redis(),
            running(EPMD, *env, "epmd"),
            running(AMQP, *env, rabbit / "rabbitmq-server"),
            running(CONSOLE, *env, home / "bin/jasmind.py", "--disable-http-api") as jasmin,
        ):
            try:
                type_setup()
                return end_to_end()
            finally:
                # A Jasmin that is killed leaves a lock behind, which keeps the next from starting.
                jasmin.send_signal(signal.SIGINT)
                jasmin.wait(60)
