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
  - interval: 1m
    input_series:
      - {series: 'up{job="bierctl",instance="a"}', values: "1x12"}
      - {series: 'up{job="bierctl-probe",instance="a",flow="gone"}', values: "1 0x11"}
      - {series: 'up{job="bierctl-probe",instance="a",flow="tv1"}', values: "1x12"}
      - {series: 'up{job="bierctl",instance="b"}', values: "0x12"}
      - {series: 'up{job="bierctl-probe",instance="b",flow="tv2"}', values: "0x12"}
      - {series: 'bier_flow_packets_total{flow="tv1"}', values: "0+6000x12"}
      - {series: 'bier_flow_link_packets_total{flow="tv1",from="ams",to="bru"}', values: "0+6000x12"}
      - {series: 'bier_flow_link_lost_total{flow="tv1",from="ams",to="bru"}', values: "0+1x12"}
      - {series: 'bier_flow_link_packets_total{flow="tv1",from="bru",to="fra"}', values: "0+6000x12"}
      - {series: 'bier_flow_link_lost_total{flow="tv1",from="bru",to="fra"}', values: "0+120x12"}
      - {series: 'bier_flow_router_lost_total{flow="tv1",router="bru"}', values: "0x12"}
      - {series: 'bier_flow_router_lost_total{flow="tv1",router="fra"}', values: "0+600x12"}
      - {series: 'bier_flow_measured_seconds_total{flow="tv1"}', values: "0+60x12"}
      - {series: 'bier_flow_measured_seconds_total{flow="flaps"}', values: "0+6x12"}
      - {series: 'bier_flow_bfers_silent{flow="tv1"}', values: "0x12"}
      - {series: 'bier_flow_bfers_silent{flow="cut"}', values: "0 2x11"}
      - {series: 'bier_relay_up{relay="r1"}', values: "1 0x11"}
      - {series: 'bier_relay_up{relay="r2"}', values: "1x12"}
      - {series: 'bier_bfers_on_default_route{sub_domain="0"}', values: "0 0 1x10"}
      - {series: 'bier_bfers_on_default_route{sub_domain="1"}', values: "30x12"}
    alert_rule_test:
      - eval_time: 10m
        alertname: BierProbeRefused
        exp_alerts:
          - exp_labels: {severity: critical, job: bierctl-probe, instance: a, flow: gone}
            exp_annotations:
              summary: "A probe is not run: its flow or target is unknown, or too many run at once; its URL says which"
      - eval_time: 10m
        alertname: BierLinkLosing
        exp_alerts:
          - exp_labels: {severity: warning, flow: tv1, from: bru, to: fra}
            exp_annotations: {summary: "The link from bru to fra loses 2% of flow tv1"}
      - eval_time: 10m
        alertname: BierRouterLosing
        exp_alerts:
          - exp_labels: {severity: warning, flow: tv1, router: fra}
            exp_annotations: {summary: "fra drops 10% of flow tv1; `bierctl loss` says why"}
      - eval_time: 10m
        alertname: BierFlowNotMeasured
        exp_alerts:
          - exp_labels: {severity: warning, flow: flaps}
            exp_annotations: {summary: "Loss of flow flaps may go unseen, as much of it is not counted; `bierctl loss` says why"}
          - exp_labels: {severity: warning, flow: cut}
            exp_annotations: {summary: "Loss of flow cut may go unseen, as much of it is not counted; `bierctl loss` says why"}
      - eval_time: 10m
        alertname: BierRelayDown
        exp_alerts:
          - exp_labels: {severity: warning, relay: r1}
            exp_annotations: {summary: "Relay r1 does not answer"}
      - eval_time: 10m
        alertname: BierBfersFellToDefaultRoute
        exp_alerts:
          - exp_labels: {severity: warning, sub_domain: "0"}
            exp_annotations:
              summary: "More BFERs of sub-domain 0 are reached only by a default route; `bierctl status` names them"
  - interval: 1m
    input_series:
      - {series: 'bier_ospf_connected{instance="a"}', values: "1 0x11"}
      - {series: 'bier_ospf_advertised{instance="a"}', values: "1 0x11"}
      - {series: 'bier_ospf_connected{instance="b"}', values: "1x12"}
      - {series: 'bier_ospf_advertised{instance="b"}', values: "0x12"}
      - {series: 'bier_ospf_connected{instance="c"}', values: "1x12"}
      - {series: 'bier_ospf_advertised{instance="c"}', values: "1x12"}
      - {series: 'bier_ospf_conflicts{reason="malformed"}', values: "0 1x11"}
      - {series: 'bier_ospf_conflicts{reason="other"}', values: "0x12"}
    alert_rule_test:
      - eval_time: 10m
        alertname: BierOspfDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The agent has lost ospfd, or is not advertised by it; `bierctl doctor` says what FRR lacks"}
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: "The agent has lost ospfd, or is not advertised by it; `bierctl doctor` says what FRR lacks"}
      - eval_time: 10m
        alertname: BierOspfConflicts
        exp_alerts:
          - exp_labels: {severity: warning, reason: malformed}
            exp_annotations: {summary: "Advertisements are ignored as malformed; see `bierctl show routers`"}
