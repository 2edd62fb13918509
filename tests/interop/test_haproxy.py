"""The pair of nodes behind HAProxy, set up as docs/several-nodes.md says."""

import re

from conftest import HERE, Client, Gateway, free_port, start_redis, wait_for

MANUAL = (HERE / "../../docs/several-nodes.md").read_text()


def example(language, addresses):
    text = re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]
    for written, ours in addresses.items():
        text = text.replace(written, str(ours))
    return re.sub(r"192\.0\.2\.\d+", "127.0.0.1", text)


def test_a_pair_shares_a_limit_sees_clients_addresses_and_outlives_a_node(serve, smsc, tmp_path):
    redis, front = start_redis(serve), free_port()
    nodes, servers = [], {"bind :2775": f"bind 127.0.0.1:{front}"}
    for number in (1, 2):
        node, admin = Gateway(serve, tmp_path / f"node{number}", smsc), free_port()
        ours = {":6379": f":{redis}", ":2775": f":{node.port}", ":9775": f":{admin}"}
        ours |= {"smsc.example.net:2776": f"127.0.0.1:{smsc.port}", "NODEID=1": f"NODEID={number}"}
        (node.directory / "server.cfg").write_text(example("cfg", ours))
        node.start()
        nodes.append(node)
        servers[f"1{number}:2775 check port 9775"] = f"1:{node.port} check port {admin}"
    (tmp_path / "haproxy.cfg").write_text(example("haproxy", servers))
    serve(front, "haproxy", "-f", tmp_path / "haproxy.cfg")

    first, second = Client(front, source="127.0.0.9"), Client(front, source="127.0.0.9")
    for node in nodes:
        wait_for(lambda node=node: node.status()["connectors"][0]["binds"] == 1)
        wait_for(lambda node=node: "from 127.0.0.9" in node.log())
    assert first.statuses("9991", 2) + second.statuses("9991", 2) == [0, 0, 0, 0x58]

    nodes[0].crash()
    for recipient in ("9992", "9993"):
        survivor = Client(front)
        our_id = survivor.submit(recipient, registered_delivery=1).message_id
        assert survivor.deliveries(1)[0].receipted_message_id == our_id
        assert survivor.submit("9991").status == 0x58


def test_its_check_passes_without_a_token_although_it_names_no_host(serve, gateway, tmp_path):
    admin, front, log = free_port(), free_port(), tmp_path / "haproxy.log"
    gateway.edit("#ADMIN=127.0.0.1:9775", f"ADMIN=127.0.0.1:{admin}")
    gateway.start()
    (tmp_path / "haproxy.cfg").write_text(
        f"""
        listen smpp
            bind 127.0.0.1:{front}
            log stdout local0
            option log-health-checks
            option httpchk GET /readyz
            server node 127.0.0.1:{gateway.port} check port {admin}
    """.rstrip(" ")
    )
    with log.open("w") as output:
        serve(front, "haproxy", "-f", tmp_path / "haproxy.cfg", stdout=output)
    wait_for(lambda: "code: " in log.read_text())
    assert "code: 200" in log.read_text()
