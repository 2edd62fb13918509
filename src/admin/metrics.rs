//! Renders a `Status` as Prometheus metrics. Dashboards rely on the names and labels, so keep them
//! stable. No label value may come from a peer.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::config::Direction;
use crate::core::status::Status;

pub fn render(status: &Status) -> Result<String> {
    let registry = Registry::new_custom(Some("emgd".into()), None)?;
    let gauge = |name: &str, help: &str, labels: &[&str]| -> Result<GaugeVec> {
        let gauge = GaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let counter = |name: &str, help: &str, labels: &[&str]| -> Result<CounterVec> {
        let counter = CounterVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(counter.clone())).map(|()| counter)
    };
    let flag = |is_set: bool| f64::from(u8::from(is_set));

    let verdicts =
        counter("verdicts_total", "Verdicts of each policy.", &["policy", "direction", "verdict"])?;
    let keys = gauge("policy_keys", "Keys that a policy has in memory.", &["policy", "direction"])?;
    let held = gauge("policy_held_messages", "Messages that a policy holds.", &["policy"])?;
    let evicted = counter(
        "policy_evicted_keys_total",
        "Keys forgotten early because of MAX_KEYS.",
        &["policy"],
    )?;
    for policy in &status.policies {
        let name = &*policy.name;
        for (direction, counts) in
            Direction::BOTH.map(Direction::word).into_iter().zip([policy.incoming, policy.outgoing])
        {
            for (verdict, count) in [
                ("passed", counts.passed),
                ("delayed", counts.delayed),
                ("rejected", counts.rejected),
                ("logged", counts.logged),
            ] {
                verdicts.with_label_values(&[name, direction, verdict]).inc_by(count as f64);
            }
            keys.with_label_values(&[name, direction]).set(counts.keys as f64);
        }
        held.with_label_values(&[name]).set(policy.held.into());
        evicted.with_label_values(&[name]).inc_by(policy.evicted as f64);
    }

    let up = gauge("connector_up", "Whether a connector listens or is bound.", &["connector"])?;
    let failing = gauge(
        "connector_failing",
        "Whether a connector's tries get only temporary errors or time-outs.",
        &["connector"],
    )?;
    let paused =
        gauge("connector_paused", "Whether an operator has paused a connector.", &["connector"])?;
    let binds = gauge("connector_binds", "Binds of a connector.", &["connector"])?;
    let in_flight = gauge("connector_in_flight", "Requests that await an answer.", &["connector"])?;
    let events = counter(
        "connector_events_total",
        "What has happened to messages at a connector.",
        &["connector", "event"],
    )?;
    let depth = gauge("queue_depth", "Messages in the spool.", &["kind", "connector"])?;
    let held =
        gauge("queue_held_messages", "Those of them that a policy holds.", &["kind", "connector"])?;
    let age = gauge(
        "queue_oldest_seconds",
        "Age of the oldest message in a queue.",
        &["kind", "connector"],
    )?;
    let add_queue = |labels: [&str; 2], [messages, of_policies]: [u32; 2], oldest: f64| {
        held.with_label_values(&labels).add(of_policies.into());
        depth.with_label_values(&labels).add(messages.into());
        let age = age.with_label_values(&labels);
        age.set(age.get().max(oldest));
    };
    for connector in &status.connectors {
        let (name, traffic) = (&*connector.name, connector.traffic);
        up.with_label_values(&[name])
            .set(flag(connector.direction == Direction::In || connector.binds > 0));
        failing.with_label_values(&[name]).set(flag(connector.failing));
        paused.with_label_values(&[name]).set(flag(connector.on_hold));
        binds.with_label_values(&[name]).set(connector.binds as f64);
        in_flight.with_label_values(&[name]).set(connector.in_flight as f64);
        let names =
            ["received", "refused", "sent", "retried", "failed", "receipt", "unmatched_receipt"];
        let counts = [
            traffic.received,
            traffic.refused,
            traffic.sent,
            traffic.retried,
            traffic.failed,
            traffic.receipts,
            traffic.unmatched,
        ];
        names.into_iter().zip(counts).for_each(|(event, count)| {
            events.with_label_values(&[name, event]).inc_by(count as f64)
        });
        if connector.direction == Direction::Out {
            add_queue(["connector", name], [0, 0], 0.0);
        }
    }
    ["incoming", "user"].into_iter().for_each(|kind| add_queue([kind, ""], [0, 0], 0.0));
    for queue in &status.queues {
        // Users' queues are summed, with no name label, since a user's name may be a phone number.
        let labels = match queue.kind.as_str() {
            "connector" => ["connector", queue.name.as_str()],
            "bind" => ["user", ""],
            kind => [kind, ""],
        };
        add_queue(labels, [queue.depth, queue.held], queue.oldest_seconds);
    }

    let overload = &status.overload;
    let mut gauges = vec![
        ("ready", "Whether messages are taken.", flag(status.ready)),
        ("store_failed", "Whether the store is out of use.", flag(status.store_failed)),
        ("alarms", "Alarms that are raised.", status.alarms.len() as f64),
        ("overrides", "Blocks, allowances, pauses and bans in force.", status.overrides as f64),
        ("overload_alarm", "Whether the overload alarm is raised.", flag(overload.alarm)),
        (
            "overload_total_intensity",
            "Moving average of submissions a second.",
            overload.total_intensity,
        ),
        (
            "overload_accept_intensity",
            "Moving average of those that the guard let on.",
            overload.accept_intensity,
        ),
    ];
    if let Some(cluster) = &status.cluster {
        gauges.push((
            "redis_up",
            "Whether counts are shared through Redis.",
            flag(cluster.redis_up),
        ));
        gauges.push(("cluster_peers", "Other nodes that are alive.", cluster.peers.len() as f64));
        gauges.push((
            "cluster_disagreements",
            "Policies that differ on another node.",
            cluster.disagreements.len() as f64,
        ));
    }
    for (name, help, value) in gauges {
        gauge(name, help, &[])?.with_label_values::<&str>(&[]).set(value);
    }
    for (name, help, count) in [
        (
            "overload_refused_total",
            "Submissions that the overload guard refused.",
            overload.total - overload.accepted,
        ),
        ("log_lines_lost_total", "Log lines lost to a slow or full disk.", status.lost_log_lines),
    ] {
        counter(name, help, &[])?.with_label_values::<&str>(&[]).inc_by(count as f64);
    }
    status
        .histograms
        .iter()
        .try_for_each(|histogram| registry.register(Box::new(histogram.clone())))?;
    TextEncoder::new().encode_to_string(&registry.gather())
}
