apiVersion: 1
providers:
  - name: dhproxy
    type: file
    options:
      path: /etc/grafana/dashboards
