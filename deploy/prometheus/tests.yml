# promtool test rules deploy/prometheus/tests.yml
rule_files: [rules.yml, alerts.yml]
group_eval_order: [dhproxy.rules, dhproxy.alerts]
evaluation_interval: 30s

tests:
  - name: shares are taken over the whole cluster
    interval: 30s
    input_series:
      - {series: 'dhproxy_requests_total{job="dhproxy",instance="a",outcome="hit"}', values: 0+60x10}
      - {series: 'dhproxy_requests_total{job="dhproxy",instance="b",outcome="hit"}', values: 0+30x10}
      - {series: 'dhproxy_requests_total{job="dhproxy",instance="b",outcome="miss"}', values: 0+30x10}
      - {series: 'dhproxy_request_duration_seconds_sum{job="dhproxy",instance="b",outcome="miss"}', values: 0+15x10}
      - {series: 'dhproxy_wait_seconds_total{job="dhproxy",instance="a",outcome="delayed_hit"}', values: 0+45x10}
      - {series: 'dhproxy_wait_seconds_total{job="dhproxy",instance="b",outcome="miss"}', values: 0+15x10}
    promql_expr_test:
      - expr: job:dhproxy_hits:ratio_rate1m
        eval_time: 4m
        exp_samples: [{labels: 'job:dhproxy_hits:ratio_rate1m{job="dhproxy"}', value: 0.75}]
      - expr: job:dhproxy_delayed_hit_wait:ratio_rate1m
        eval_time: 4m
        exp_samples: [{labels: 'job:dhproxy_delayed_hit_wait:ratio_rate1m{job="dhproxy"}', value: 0.75}]
      - expr: job_outcome:dhproxy_request_duration_seconds:mean1m
        eval_time: 4m
        exp_samples:
          - {labels: 'job_outcome:dhproxy_request_duration_seconds:mean1m{job="dhproxy",outcome="miss"}', value: 0.5}

  - name: a node that is down, and one that only restarts
    interval: 1m
    input_series:
      - {series: 'up{job="dhproxy",instance="a"}', values: 1 0 0 0 0}
      - {series: 'up{job="dhproxy",instance="b"}', values: 1 1 1 1 0}
    alert_rule_test:
      - alertname: DhproxyDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: dhproxy, instance: a}
            exp_annotations: {summary: a does not answer on its admin port.}

  - name: a failing origin, a sound one, and rare errors on a quiet site
    interval: 1m
    input_series:
      - {series: 'dhproxy_origin_fetches_total{job="failing",ending="stored"}', values: 0+90x15}
      - {series: 'dhproxy_origin_fetches_total{job="failing",ending="failed"}', values: 0+10x15}
      - {series: 'dhproxy_origin_errors_total{job="failing"}', values: 0+10x15}
      - {series: 'dhproxy_origin_fetches_total{job="sound",ending="stored"}', values: 0+1000x15}
      - {series: 'dhproxy_origin_errors_total{job="sound"}', values: 0+10x15}
      - {series: 'dhproxy_origin_fetches_total{job="quiet",ending="stored"}', values: 0+1x15}
      - {series: 'dhproxy_origin_errors_total{job="quiet"}', values: 0+0.5x15}
    alert_rule_test:
      - {alertname: DhproxyOriginErrors, eval_time: 4m}
      - alertname: DhproxyOriginErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: failing}
            exp_annotations: {summary: 10% of fetches fail or get a 5xx.}

  - name: waiters that pile up, and a burst that passes
    interval: 1m
    input_series:
      - {series: 'dhproxy_waiters{instance="a"}', values: 10 1500 2000 3000}
      - {series: 'dhproxy_waiters{instance="b"}', values: 10 9000 10 9000}
    alert_rule_test:
      - alertname: DhproxyWaitersPileUp
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 3000 requests wait on a. Its status page names the URLs.}

  - name: slow misses count, and long passes do not
    interval: 1m
    input_series:
      - {series: 'dhproxy_request_duration_seconds_bucket{job="slow",outcome="miss",le="5.0"}', values: 0+50x15}
      - {series: 'dhproxy_request_duration_seconds_bucket{job="slow",outcome="miss",le="+Inf"}', values: 0+100x15}
      - {series: 'dhproxy_request_duration_seconds_bucket{job="uploads",outcome="pass",le="5.0"}', values: 0+50x15}
      - {series: 'dhproxy_request_duration_seconds_bucket{job="uploads",outcome="pass",le="+Inf"}', values: 0+100x15}
    alert_rule_test:
      - {alertname: DhproxySlowRequests, eval_time: 9m}
      - alertname: DhproxySlowRequests
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: slow}
            exp_annotations: {summary: One request in a hundred takes more than 5s.}

  - name: one node lags
    interval: 1m
    input_series:
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="a",le="0.1"}', values: 0+300x10}
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="a",le="0.25"}', values: 0+400x10}
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="a",le="+Inf"}', values: 0+400x10}
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="b",le="0.1"}', values: 0+599x10}
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="b",le="0.25"}', values: 0+600x10}
      - {series: 'dhproxy_event_loop_lag_seconds_bucket{instance="b",le="+Inf"}', values: 0+600x10}
    alert_rule_test:
      - alertname: DhproxyEventLoopLag
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is short of CPU. Give it a whole core, or add a node."}

  - name: a cap that stays reached, and a snapshot that fails once
    interval: 1m
    input_series:
      - {series: 'dhproxy_refusals_total{instance="a",limit="max_waiters"}', values: 0+5x30}
      - {series: 'dhproxy_refusals_total{instance="a",limit="max_fetches"}', values: 0 7x29}
      - {series: 'dhproxy_snapshot_saves_total{instance="a",result="failed"}', values: 0x4 1x25}
    alert_rule_test:
      - alertname: DhproxyRefusingRequests
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, limit: max_waiters}
            exp_annotations: {summary: a turns requests away at max_waiters.}
      - alertname: DhproxySnapshotFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: failed}
            exp_annotations: {summary: a could not save its snapshot. Its log says why.}
      - {alertname: DhproxySnapshotFailing, eval_time: 25m}

  - name: an origin that stays down, one that failed once and was not asked again, and one that is flaky
    interval: 1m
    input_series:
      - {series: 'dhproxy_origin_up{job="j",instance="a",origin="down"}', values: 1 0x9}
      - {series: 'dhproxy_origin_failures_total{job="j",instance="a",origin="down"}', values: 0+60x10}
      - {series: 'dhproxy_origin_up{job="j",instance="a",origin="quiet"}', values: 1 0x9}
      - {series: 'dhproxy_origin_failures_total{job="j",instance="a",origin="quiet"}', values: 0 1x9}
      - {series: 'dhproxy_origin_up{job="j",instance="a",origin="flaky"}', values: 1 0 1 0 1 0 1 0 1}
      - {series: 'dhproxy_origin_failures_total{job="j",instance="a",origin="flaky"}', values: 0+60x10}
      - {series: 'dhproxy_origin_responses_total{job="j",instance="a",origin="flaky"}', values: 0+180x10}
    promql_expr_test:
      - expr: job_origin:dhproxy_origin_failures:ratio_rate5m
        eval_time: 8m
        exp_samples:
          - {labels: 'job_origin:dhproxy_origin_failures:ratio_rate5m{job="j",origin="flaky"}', value: 0.25}
    alert_rule_test:
      - {alertname: DhproxyOriginDown, eval_time: 3m}
      - alertname: DhproxyOriginDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, instance: a, origin: down}
            exp_annotations: {summary: a gets no response from down.}

  - name: a disk and a reload that each fail once
    interval: 1m
    input_series:
      - {series: 'dhproxy_disk_errors_total{instance="a"}', values: 0x4 1x25}
      - {series: 'dhproxy_disk_errors_total{instance="b"}', values: 0x30}
      - {series: 'dhproxy_reloads_total{instance="a",result="failed"}', values: 0x4 1x25}
      - {series: 'dhproxy_reloads_total{instance="b",result="ok"}', values: 0+1x30}
    alert_rule_test:
      - alertname: DhproxyDiskErrors
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The disk of a is full, failing or damaged. Its log says which."}
      - alertname: DhproxyReloadFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: failed}
            exp_annotations: {summary: a kept its old settings and certificate. Its log says why.}
      - {alertname: DhproxyDiskErrors, eval_time: 25m}
      - {alertname: DhproxyReloadFailed, eval_time: 25m}

  - name: a disk that max_entries leaves unused, one that is used, and a node with none
    interval: 1m
    input_series:
      - {series: 'dhproxy_disk_bytes{instance="unused"}', values: 10x70}
      - {series: 'dhproxy_disk_max_bytes{instance="unused"}', values: 100x70}
      - {series: 'dhproxy_cache_entries{instance="unused"}', values: 50x70}
      - {series: 'dhproxy_cache_max_entries{instance="unused"}', values: 50x70}
      - {series: 'dhproxy_evictions_total{instance="unused"}', values: 0+5x70}
      - {series: 'dhproxy_disk_bytes{instance="used"}', values: 90x70}
      - {series: 'dhproxy_disk_max_bytes{instance="used"}', values: 100x70}
      - {series: 'dhproxy_cache_entries{instance="used"}', values: 50x70}
      - {series: 'dhproxy_cache_max_entries{instance="used"}', values: 50x70}
      - {series: 'dhproxy_evictions_total{instance="used"}', values: 0+5x70}
      - {series: 'dhproxy_disk_bytes{instance="none"}', values: 0x70}
      - {series: 'dhproxy_disk_max_bytes{instance="none"}', values: 0x70}
      - {series: 'dhproxy_cache_entries{instance="none"}', values: 50x70}
      - {series: 'dhproxy_cache_max_entries{instance="none"}', values: 50x70}
      - {series: 'dhproxy_evictions_total{instance="none"}', values: 0+5x70}
    alert_rule_test:
      - alertname: DhproxyDiskUnused
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: info, instance: unused}
            exp_annotations: {summary: unused evicts with over half of its disk budget unused. Raise max_entries.}

  - name: a site that begins to set cookies, one that always did, a quiet one, and one with long bodies
    interval: 1m
    input_series:
      - {series: 'dhproxy_requests_total{job="changed"}', values: 0+600x90}
      - {series: 'dhproxy_not_stored_total{job="changed",reason="set-cookie"}', values: 0x60 480+480x29}
      - {series: 'dhproxy_requests_total{job="always"}', values: 0+600x90}
      - {series: 'dhproxy_not_stored_total{job="always",reason="set-cookie"}', values: 0+480x90}
      - {series: 'dhproxy_requests_total{job="quiet"}', values: 0+6x90}
      - {series: 'dhproxy_not_stored_total{job="quiet",reason="set-cookie"}', values: 0x60 6+6x29}
      - {series: 'dhproxy_requests_total{job="long"}', values: 0+600x90}
      - {series: 'dhproxy_not_stored_total{job="long",reason="too-large"}', values: 0+60x90}
      - {series: 'dhproxy_not_stored_total{job="long",reason="no-room"}', values: 0+6x90}
    alert_rule_test:
      - {alertname: DhproxyStoppedCaching, eval_time: 70m}
      - alertname: DhproxyStoppedCaching
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: warning, job: changed, reason: set-cookie}
            exp_annotations: {summary: "Far more responses than usual are not stored: set-cookie. See the status page."}
      - alertname: DhproxyShortOfRoom
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: long, reason: too-large}
            exp_annotations: {summary: "10% of responses are not stored: too-large."}

  - name: a certificate with 13 days left, and one with 15
    interval: 1m
    input_series:
      - {series: 'dhproxy_certificate_expiry_timestamp_seconds{instance="a",file="old.pem"}', values: 1123200x30}
      - {series: 'dhproxy_certificate_expiry_timestamp_seconds{instance="a",file="new.pem"}', values: 1296000x30}
    alert_rule_test:
      - alertname: DhproxyCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, file: old.pem}
            exp_annotations: {summary: "old.pem on a has under 14 days left. Renew it, and reload."}
