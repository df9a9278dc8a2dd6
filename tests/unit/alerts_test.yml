rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'bier_sbfd_up{monitor="tv1",bfer="fra"}', values: "1 1 0x10"}
      - {series: 'bier_sbfd_admin_down{monitor="tv1",bfer="fra"}', values: "0x12"}
      - {series: 'bier_sbfd_up{monitor="tv1",bfer="par"}', values: "1 1 0x10"}
      - {series: 'bier_sbfd_admin_down{monitor="tv1",bfer="par"}', values: "0 0 1x10"}
      - {series: 'bier_sbfd_transitions_total{monitor="tv1",bfer="fra"}', values: "1 1 2x10"}
      - {series: 'bier_sbfd_transitions_total{monitor="tv1",bfer="vie"}', values: "0+2x12"}
      - {series: 'up{job="bierctl",instance="a"}', values: "1 0x11"}
      - {series: 'up{job="bierctl",instance="b"}', values: "1x12"}
      - {series: 'probe_success{job="bierctl-probe",flow="tv1"}', values: "1 0x11"}
      - {series: 'bier_bfers_unrouted{sub_domain="0"}', values: "0 2x11"}
      - {series: 'bier_bfers_unrouted{sub_domain="1"}', values: "0x12"}
      - {series: 'bier_drops_total{reason="no_route"}', values: "0+600x12"}
      - {series: 'bier_drops_total{reason="bob_not_for_us"}', values: "0+600x12"}
      - {series: 'bier_drops_total{reason="ttl_expired"}', values: "0+6x12"}
      - {series: 'bier_sbfd_timer_lateness_seconds_bucket{instance="a",le="0.025"}', values: "0+50x12"}
      - {series: 'bier_sbfd_timer_lateness_seconds_bucket{instance="a",le="0.05"}', values: "0+100x12"}
      - {series: 'bier_sbfd_timer_lateness_seconds_bucket{instance="a",le="+Inf"}', values: "0+100x12"}
      - {series: 'bier_sbfd_timer_lateness_seconds_bucket{instance="b",le="0.025"}', values: "0+100x12"}
      - {series: 'bier_sbfd_timer_lateness_seconds_bucket{instance="b",le="+Inf"}', values: "0+100x12"}
    alert_rule_test:
      - {eval_time: 2m, alertname: BierBferDown, exp_alerts: []}
      - eval_time: 3m
        alertname: BierBferDown
        exp_alerts:
          - exp_labels: {severity: critical, monitor: tv1, bfer: fra}
            exp_annotations: {summary: "fra does not answer monitor tv1; `bierctl monitor` has the diagnosis"}
      - eval_time: 10m
        alertname: BierBferFlapping
        exp_alerts:
          - exp_labels: {severity: warning, monitor: tv1, bfer: vie}
            exp_annotations: {summary: "vie keeps changing state in monitor tv1"}
      - eval_time: 10m
        alertname: BierAgentDown
        exp_alerts:
          - exp_labels: {severity: warning, job: bierctl, instance: a}
            exp_annotations:
              summary: "The agent is not scraped; if it is stopped, the kernel forwards by tables that no longer follow the routes"
      - eval_time: 10m
        alertname: BierProbeFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: bierctl-probe, flow: tv1}
            exp_annotations: {summary: "A BFER does not answer BIER ping; `bierctl trace` finds the place"}
      - eval_time: 10m
        alertname: BierUnroutedBfers
        exp_alerts:
          - exp_labels: {severity: warning, sub_domain: "0"}
            exp_annotations: {summary: "Some BFERs of sub-domain 0 have no route over a core port"}
      - eval_time: 10m
        alertname: BierDropping
        exp_alerts:
          - exp_labels: {severity: warning, reason: no_route}
            exp_annotations: {summary: "Packets are dropped as no_route"}
      - eval_time: 10m
        alertname: BierTimersLate
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "S-BFD probes leave late; the agent lacks CPU"}
