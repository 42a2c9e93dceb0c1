global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules and dashboards count on this job's name.
  - job_name: tidemark
    # Compose gives a service's name an address for each copy, so scaling needs no change here.
    dns_sd_configs:
      - names: [ingest, processor, sink, registrar, analytics, console]
        type: A
        port: 8080
        refresh_interval: 10s
