groups:
  - name: dhproxy.alerts
    rules:
      - alert: DhproxyDown
        expr: up{job="dhproxy"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      # The second condition keeps one failure on a quiet site from raising it.
      - alert: DhproxyOriginErrors
        expr: |
          job:dhproxy_origin_errors:ratio_rate5m > 0.05
          and sum by (job) (increase(dhproxy_origin_errors_total[5m])) >= 5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of fetches fail or get a 5xx."

      - alert: DhproxyWaitersPileUp
        expr: dhproxy_waiters > 1000
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} requests wait on {{ $labels.instance }}. Its status page names the URLs."

      - alert: DhproxySlowRequests
        expr: job:dhproxy_request_duration_seconds:p99_5m > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One request in a hundred takes more than {{ $value | humanizeDuration }}."

      - alert: DhproxyEventLoopLag
        expr: instance:dhproxy_event_loop_lag_seconds:p99_5m > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of CPU. Give it a whole core, or add a node."

      - alert: DhproxyRefusingRequests
        expr: rate(dhproxy_refusals_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns requests away at {{ $labels.limit }}."

      - alert: DhproxySnapshotFailing
        expr: increase(dhproxy_snapshot_saves_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not save its snapshot. Its log says why."
