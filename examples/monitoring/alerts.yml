# Prometheus rules for services that use highreadotel. A critical alert is worth waking someone.
# Each runbook is a section of the repository's docs/troubleshooting.md.
groups:
  - name: highread
    rules:
      - alert: HighreadUnreachable
        expr: |
          count by (job) (
            rate(highread_hidden_errors_total{error_type="unavailable"}[2m]) > 0
            or rate(db_client_operation_duration_seconds_count{db_system_name="memcached", error_type="unavailable"}[2m]) > 0
            or max by (job, instance) (highread_server_up{highread_cluster!="gutter"}) == 0
          )
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} cannot reach the cache for some or all keys"
          runbook: docs/troubleshooting.md#the-cache-is-unreachable

      - alert: HighreadClusterDown
        expr: min by (job, highread_cluster) (highread_server_down_for_seconds{highread_cluster!="gutter"}) > 120
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has lost all of {{ $labels.highread_cluster }}"
          runbook: docs/troubleshooting.md#a-cluster-is-down

      - alert: HighreadServerDown
        expr: min by (job, highread_server) (highread_server_down_for_seconds) > 300
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.highread_server }} is down"
          runbook: docs/troubleshooting.md#a-server-is-down

      - alert: HighreadLinkDown
        expr: |
          max by (job, instance, highread_server) (highread_server_down_for_seconds) > 300
          and on (job, highread_server) highread_server_up == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.highread_server }}, though others can"
          runbook: docs/troubleshooting.md#one-client-cannot-reach-a-server

      - alert: HighreadServerStuck
        expr: max by (job, highread_server) (highread_server_cleaning_blocked + highread_server_refill_blocked) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.highread_server }} cannot be cleaned or refilled"
          runbook: docs/troubleshooting.md#a-server-is-stuck

      - alert: HighreadRecoverySlow
        expr: |
          max by (job, highread_server) (
            (highread_server_needs_cleaning + highread_server_refilling) * highread_server_up
          ) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.highread_server }} has been recovering for half an hour"
          runbook: docs/troubleshooting.md#recovery-is-slow

      - alert: HighreadListsDiffer
        expr: max by (job) (highread_other_lists) > 0
        for: 30m # make this longer than a deploy
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} sees clients with another list of servers"
          runbook: docs/troubleshooting.md#clients-disagree-on-the-servers

      - alert: HighreadCopiesDiffer
        expr: sum by (job) (increase(highread_server_differed_total[1h])) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps finding copies that differ"
          runbook: docs/troubleshooting.md#copies-differ

      - alert: HighreadHitRateFell
        expr: |
          sum by (job) (rate(highread_lookups_total{highread_result="hit"}[10m]))
            / (sum by (job) (rate(highread_lookups_total[10m])) > 1)
          < sum by (job) (rate(highread_lookups_total{highread_result="hit"}[1h] offset 1h))
            / sum by (job) (rate(highread_lookups_total[1h] offset 1h)) - 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The hit rate of {{ $labels.job }} is ten points lower than it was"
          runbook: docs/troubleshooting.md#the-hit-rate-has-fallen

      - alert: HighreadServerSlow
        expr: quantile by (job, highread_server) (0.5, highread_server_latency_seconds * highread_server_up) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.highread_server }} takes over 20 ms to answer"
          runbook: docs/troubleshooting.md#calls-are-slow
