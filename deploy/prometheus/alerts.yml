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

      # A pool hides this from clients. An origin in no pool is not checked, and so stays at 0
      # after one failure on a quiet site: hence the second condition.
      - alert: DhproxyOriginDown
        expr: dhproxy_origin_up == 0 and increase(dhproxy_origin_failures_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no response from {{ $labels.origin }}."

      - alert: DhproxyDiskErrors
        expr: increase(dhproxy_disk_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, failing or damaged. Its log says which."

      - alert: DhproxyDiskUnused
        expr: |
          dhproxy_disk_bytes < 0.5 * dhproxy_disk_max_bytes
          and dhproxy_cache_entries >= 0.99 * dhproxy_cache_max_entries
          and rate(dhproxy_evictions_total[15m]) > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} evicts with over half of its disk budget unused. Raise max_entries."

      - alert: DhproxyShortOfRoom
        expr: job_reason:dhproxy_not_stored:ratio_rate5m{reason=~"no-room|too-large"} > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of responses are not stored: {{ $labels.reason }}."

      # As when a release of the site begins to set a cookie on every page. A site that has always
      # done so raises nothing, and nor does under one such response a second.
      - alert: DhproxyStoppedCaching
        expr: |
          job_reason:dhproxy_not_stored:ratio_rate5m{reason!~"error|origin-error"}
            - avg_over_time(job_reason:dhproxy_not_stored:ratio_rate5m[1d]) > 0.25
          and job_reason:dhproxy_not_stored:rate5m > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Far more responses than usual are not stored: {{ $labels.reason }}. See the status page."

      # ACME clients renew with a third of the lifetime left. Lower it for one under 45 days.
      - alert: DhproxyCertificateExpiring
        expr: dhproxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} has under 14 days left. Renew it, and reload."

      - alert: DhproxyReloadFailed
        expr: increase(dhproxy_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} kept its old settings and certificate. Its log says why."
