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
