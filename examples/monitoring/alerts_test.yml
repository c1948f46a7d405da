# promtool test rules alerts_test.yml
# Series have a sample a minute. Each alert is checked just before it is due, and when it is.
rule_files: [alerts.yml]
tests:
  - name: an outage that Fetch hides
    interval: 1m
    input_series:
      - {series: 'highread_hidden_errors_total{job="shop", instance="one", error_type="unavailable"}', values: 0+9x9}
    alert_rule_test:
      - {alertname: HighreadUnreachable, eval_time: 3m}
      - alertname: HighreadUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop}
            exp_annotations:
              summary: shop cannot reach the cache for some or all keys
              runbook: docs/troubleshooting.md#the-cache-is-unreachable

  - name: calls that fail
    interval: 1m
    input_series:
      - {series: 'db_client_operation_duration_seconds_count{job="shop", instance="one", db_system_name="memcached", error_type="unavailable"}', values: 0+9x9}
    alert_rule_test:
      - {alertname: HighreadUnreachable, eval_time: 3m}
      - alertname: HighreadUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop}
            exp_annotations:
              summary: shop cannot reach the cache for some or all keys
              runbook: docs/troubleshooting.md#the-cache-is-unreachable

  - name: an outage that the gutter hides
    interval: 1m
    input_series:
      - {series: 'highread_server_up{job="shop", instance="one", highread_cluster="alpha"}', values: 0x9}
      - {series: 'highread_server_up{job="shop", instance="one", highread_cluster="gutter"}', values: 1x9}
    alert_rule_test:
      - {alertname: HighreadUnreachable, eval_time: 2m}
      - alertname: HighreadUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop}
            exp_annotations:
              summary: shop cannot reach the cache for some or all keys
              runbook: docs/troubleshooting.md#the-cache-is-unreachable

  - name: a moment of errors wakes nobody
    interval: 1m
    input_series:
      - {series: 'highread_hidden_errors_total{job="shop", instance="one", error_type="unavailable"}', values: 0 9x9}
      - {series: 'highread_server_up{job="shop", instance="one", highread_cluster="alpha"}', values: 0x9}
      - {series: 'highread_server_up{job="shop", instance="one", highread_cluster="beta"}', values: 1x9}
    alert_rule_test:
      - {alertname: HighreadUnreachable, eval_time: 4m}
      - {alertname: HighreadUnreachable, eval_time: 5m}

  - name: all of alpha, and half of beta
    interval: 1m
    input_series:
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_cluster="alpha", highread_server="a1"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_cluster="alpha", highread_server="a2"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_cluster="beta", highread_server="b1"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_cluster="beta", highread_server="b2"}', values: 0x9}
    alert_rule_test:
      - {alertname: HighreadClusterDown, eval_time: 2m}
      - alertname: HighreadClusterDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop, highread_cluster: alpha}
            exp_annotations:
              summary: shop has lost all of alpha
              runbook: docs/troubleshooting.md#a-cluster-is-down

  - name: every client has lost a1, and one has lost a2
    interval: 1m
    input_series:
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_server="a1"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="two", highread_server="a1"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="one", highread_server="a2"}', values: 0+60x9}
      - {series: 'highread_server_down_for_seconds{job="shop", instance="two", highread_server="a2"}', values: 0x9}
      - {series: 'highread_server_up{job="shop", instance="one", highread_server="a1"}', values: 0x9}
      - {series: 'highread_server_up{job="shop", instance="two", highread_server="a2"}', values: 1x9}
    alert_rule_test:
      - {alertname: HighreadServerDown, eval_time: 5m}
      - alertname: HighreadServerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop, highread_server: a1}
            exp_annotations:
              summary: a1 is down
              runbook: docs/troubleshooting.md#a-server-is-down
      - {alertname: HighreadLinkDown, eval_time: 6m}
      - alertname: HighreadLinkDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop, instance: one, highread_server: a2}
            exp_annotations:
              summary: one cannot reach a2, though others can
              runbook: docs/troubleshooting.md#one-client-cannot-reach-a-server

  - name: a server that cannot be refilled
    interval: 1m
    input_series:
      - {series: 'highread_server_cleaning_blocked{job="shop", instance="one", highread_server="a1"}', values: 0x9}
      - {series: 'highread_server_refill_blocked{job="shop", instance="one", highread_server="a1"}', values: 1x9}
    alert_rule_test:
      - {alertname: HighreadServerStuck, eval_time: 4m}
      - alertname: HighreadServerStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop, highread_server: a1}
            exp_annotations:
              summary: a1 cannot be cleaned or refilled
              runbook: docs/troubleshooting.md#a-server-is-stuck

  - name: a1 is up and still refilling, and a2 is down
    interval: 1m
    input_series:
      - {series: 'highread_server_needs_cleaning{job="shop", instance="one", highread_server="a1"}', values: 0x40}
      - {series: 'highread_server_refilling{job="shop", instance="one", highread_server="a1"}', values: 1x40}
      - {series: 'highread_server_up{job="shop", instance="one", highread_server="a1"}', values: 1x40}
      - {series: 'highread_server_needs_cleaning{job="shop", instance="one", highread_server="a2"}', values: 1x40}
      - {series: 'highread_server_refilling{job="shop", instance="one", highread_server="a2"}', values: 0x40}
      - {series: 'highread_server_up{job="shop", instance="one", highread_server="a2"}', values: 0x40}
    alert_rule_test:
      - {alertname: HighreadRecoverySlow, eval_time: 29m}
      - alertname: HighreadRecoverySlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop, highread_server: a1}
            exp_annotations:
              summary: a1 has been recovering for half an hour
              runbook: docs/troubleshooting.md#recovery-is-slow

  - name: a rollout that does not end
    interval: 1m
    input_series:
      - {series: 'highread_other_lists{job="shop", instance="one"}', values: 1x40}
    alert_rule_test:
      - {alertname: HighreadListsDiffer, eval_time: 29m}
      - alertname: HighreadListsDiffer
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop}
            exp_annotations:
              summary: shop sees clients with another list of servers
              runbook: docs/troubleshooting.md#clients-disagree-on-the-servers

  - name: a copy differs every minute
    interval: 1m
    input_series:
      - {series: 'highread_server_differed_total{job="shop", instance="one", highread_server="a1"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: HighreadCopiesDiffer, eval_time: 9m}
      - alertname: HighreadCopiesDiffer
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop}
            exp_annotations:
              summary: shop keeps finding copies that differ
              runbook: docs/troubleshooting.md#copies-differ

  - name: the hit rate falls from 100% to 50% after two hours
    interval: 1m
    input_series:
      - {series: 'highread_lookups_total{job="shop", instance="one", highread_result="hit"}', values: 0+600x120 72300+300x40}
      - {series: 'highread_lookups_total{job="shop", instance="one", highread_result="miss"}', values: 0x120 300+300x40}
    alert_rule_test:
      - {alertname: HighreadHitRateFell, eval_time: 130m}
      - alertname: HighreadHitRateFell
        eval_time: 134m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop}
            exp_annotations:
              summary: The hit rate of shop is ten points lower than it was
              runbook: docs/troubleshooting.md#the-hit-rate-has-fallen

  - name: a1 is slow, and a2 was before it went down
    interval: 1m
    input_series:
      - {series: 'highread_server_latency_seconds{job="shop", instance="one", highread_server="a1"}', values: 0.05x20}
      - {series: 'highread_server_up{job="shop", instance="one", highread_server="a1"}', values: 1x20}
      - {series: 'highread_server_latency_seconds{job="shop", instance="one", highread_server="a2"}', values: 0.5x20}
      - {series: 'highread_server_up{job="shop", instance="one", highread_server="a2"}', values: 0x20}
    alert_rule_test:
      - {alertname: HighreadServerSlow, eval_time: 9m}
      - alertname: HighreadServerSlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: shop, highread_server: a1}
            exp_annotations:
              summary: a1 takes over 20 ms to answer
              runbook: docs/troubleshooting.md#calls-are-slow
