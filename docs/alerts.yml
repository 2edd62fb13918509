# Prometheus alert rules for emgd. Name this file under rule_files, and call the scrape job "emgd".
groups:
  - name: emgd
    rules:
      - alert: EmgdDown
        expr: up{job="emgd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. What is in its spool waits until it is back."

      - alert: EmgdRefusesMessages
        expr: emgd_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} takes no messages. Look at its disk and at Redis."

      - alert: EmgdConnectorDown
        expr: emgd_connector_up == 0 unless emgd_connector_paused == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.connector }} has no bind. emgd status has its last error."

      - alert: EmgdConnectorFailing
        expr: emgd_connector_failing == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.connector }} is bound, but its SMSC takes nothing."

      - alert: EmgdMessagesFail
        expr: >
          sum without (event) (increase(emgd_connector_events_total{event="failed"}[15m])) > 10
          > 0.1 * sum without (event) (increase(emgd_connector_events_total{event=~"sent|failed"}[15m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the messages for {{ $labels.connector }} fail. Its log has the causes."

      - alert: EmgdReceiptsUnmatched
        expr: increase(emgd_connector_events_total{event="unmatched_receipt"}[15m]) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Receipts from {{ $labels.connector }} match no message. emgd status may have a hint."

      # A queue that policies hold on purpose, as in quiet hours, does not count.
      - alert: EmgdQueueIsOld
        expr: >
          emgd_queue_oldest_seconds{kind="connector"} > 900
          and (emgd_queue_depth > emgd_queue_held_messages)
          unless ignoring (kind) emgd_connector_paused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Messages have waited over 15 minutes for {{ $labels.connector }}. emgd status says why."

      - alert: EmgdConnectorLeftPaused
        expr: emgd_connector_paused == 1
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.connector }} has been paused for four hours. See emgd overrides."

      - alert: EmgdLimitsNotKept
        expr: increase(emgd_policy_evicted_keys_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.policy }} forgets keys early. Raise its MAX_KEYS."

      - alert: EmgdRedisAway
        expr: emgd_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} shares no counts, and follows REDIS_FAILURE."

      - alert: EmgdNodesDisagree
        expr: emgd_cluster_disagreements > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has other policies than another node."

      - alert: EmgdSlowDisk
        expr: histogram_quantile(0.99, rate(emgd_sync_seconds_bucket[10m])) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Clients of {{ $labels.instance }} wait for its disk."

      - alert: EmgdAlarm
        expr: emgd_alarms > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has raised an alarm. emgd status and the status page have it."
