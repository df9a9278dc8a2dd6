# For the routers of domain.toml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bierctl
    static_configs:
      - targets: ["192.0.2.1:9811", "192.0.2.2:9811", "192.0.2.3:9811", "192.0.2.4:9811"]

  # Each scrape pings a flow's receivers from its BFIR. For single routers, use `target` instead of `flow`.
  - job_name: bierctl-probe
    metrics_path: /probe
    static_configs:
      - targets: ["192.0.2.1:9811"]
        labels: {flow: tv1}
    relabel_configs:
      - source_labels: [flow]
        target_label: __param_flow
