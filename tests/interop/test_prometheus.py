"""The metrics, the alert rules and the dashboard, with promtool and a real Prometheus."""

import json
import re
import subprocess
import urllib.parse
import urllib.request

import pytest
from conftest import HERE, TOKEN, free_port, start_redis, wait_for

DOCS = HERE / "../../docs"
RULES = (DOCS / "alerts.yml").resolve()
EVENTS = 'emgd_connector_events_total{connector="op",event="%s"}'
QUEUE = '{kind="connector",connector="op"}'
OLD_QUEUE = {f"emgd_queue_oldest_seconds{QUEUE}": "1000", f"emgd_queue_depth{QUEUE}": "5"}
DOWN, PAUSED = 'emgd_connector_up{connector="op"}', 'emgd_connector_paused{connector="op"}'
SYNCS = 'emgd_sync_seconds_bucket{le="%s"}'

# The alerts that fire after five hours of these series. "0+9" rises by 9 a minute.
CASES = [
    (["EmgdDown"], {'up{job="emgd"}': "0"}),
    ([], {'up{job="emgd"}': "1", "emgd_ready": "1", DOWN: "1", "emgd_redis_up": "1"}),
    (["EmgdRefusesMessages"], {"emgd_ready": "0"}),
    (["EmgdConnectorDown"], {DOWN: "0", PAUSED: "0"}),
    (["EmgdConnectorLeftPaused"], {DOWN: "0", PAUSED: "1"}),
    (["EmgdConnectorFailing"], {"emgd_connector_failing": "1"}),
    (["EmgdMessagesFail"], {EVENTS % "failed": "0+9", EVENTS % "sent": "0+50"}),
    ([], {EVENTS % "failed": "0+9", EVENTS % "sent": "0+500"}),
    (["EmgdReceiptsUnmatched"], {EVENTS % "unmatched_receipt": "0+9"}),
    (["EmgdQueueIsOld"], {**OLD_QUEUE, f"emgd_queue_held_messages{QUEUE}": "2"}),
    ([], {**OLD_QUEUE, f"emgd_queue_held_messages{QUEUE}": "5"}),
    (["EmgdLimitsNotKept"], {"emgd_policy_evicted_keys_total": "0+1"}),
    (["EmgdRedisAway"], {"emgd_redis_up": "0"}),
    (["EmgdNodesDisagree"], {"emgd_cluster_disagreements": "1"}),
    (["EmgdSlowDisk"], {SYNCS % "0.1": "0+9", SYNCS % "1": "0+20", SYNCS % "+Inf": "0+20"}),
    ([], {SYNCS % "0.1": "0+20", SYNCS % "1": "0+20", SYNCS % "+Inf": "0+20"}),
    (["EmgdAlarm"], {"emgd_alarms": "1"}),
]


@pytest.fixture
def clustered(gateway, serve):
    """With Redis, so that it has every metric."""
    gateway.join(start_redis(serve), 1)


@pytest.fixture
def metrics(clustered, admin):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    request = urllib.request.Request(f"http://127.0.0.1:{admin}/metrics", headers=headers)
    return urllib.request.urlopen(request).read().decode()


def test_promtool_accepts_the_metrics_and_the_rules_use_only_those(metrics):
    assert 'verdict="rejected"} 2' in metrics
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    used = set(re.findall(r"emgd_\w+", RULES.read_text()))
    assert used <= set(re.findall(r"^emgd_\w+", metrics, re.MULTILINE))
    for event in re.findall(r'event=~?"(.*?)"', RULES.read_text()):
        assert all(f'event="{it}"' in metrics for it in event.split("|"))


def test_each_alert_fires_when_it_should_and_no_other_with_it(tmp_path):
    def case(alerts, series):
        values = {name: it if "+" in it else f"{it}+0" for name, it in series.items()}
        check = {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": "5h",
            "exp_samples": [{"labels": f'{{alertname="{it}"}}', "value": 1} for it in alerts],
        }
        inputs = [{"series": name, "values": f"{it}x300"} for name, it in values.items()]
        return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    tested = {alert for alerts, _ in CASES for alert in alerts}
    assert tested == set(re.findall(r"alert: (\w+)", RULES.read_text()))
    tests = {"rule_files": [str(RULES)], "tests": [case(*it) for it in CASES]}
    (tmp_path / "tests.yml").write_text(json.dumps(tests))
    subprocess.run(["promtool", "test", "rules", tmp_path / "tests.yml"], check=True)


def test_each_query_of_the_dashboard_has_an_answer(clustered, admin, serve, tmp_path):
    job = {
        "job_name": "emgd",
        "scrape_interval": "1s",
        "authorization": {"credentials": TOKEN},
        "static_configs": [{"targets": [f"127.0.0.1:{admin}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    port = free_port()
    options = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
    serve(port, "prometheus", f"--web.listen-address=127.0.0.1:{port}", *options)

    def answer(expression):
        expression = re.sub(r"\$__\w+", "1m", expression).replace("$node", ".*")
        query = urllib.parse.urlencode({"query": expression})
        try:
            reply = urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/query?{query}")
        except urllib.error.HTTPError as error:
            assert error.code == 503, expression
            return None
        return json.load(reply)["data"]["result"]

    wait_for(lambda: answer("rate(emgd_ready[1m])"))
    panels = json.loads((DOCS / "dashboard.json").read_text())["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    assert len(targets) > 10
    for target in targets:
        series = answer(target["expr"])
        assert series, target["expr"]
        labels = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
        assert all(any(label in it["metric"] for it in series) for label in labels), target
