global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml
  - alerts.yml

scrape_configs:
  - job_name: dhproxy
    file_sd_configs:
      - files: [nodes.yml]
