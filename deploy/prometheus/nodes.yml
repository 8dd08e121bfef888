# Each node's admin address. Prometheus notices changes to this file by itself.
- targets:
    - 127.0.0.1:8081
