groups:
  - name: bierctl
    rules:
      - alert: BierBferDown
        expr: bier_sbfd_up == 0 unless bier_sbfd_admin_down == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.bfer }} does not answer monitor {{ $labels.monitor }}; `bierctl monitor` has the diagnosis"
      - alert: BierBferFlapping
        expr: increase(bier_sbfd_transitions_total[10m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.bfer }} keeps changing state in monitor {{ $labels.monitor }}"
      - alert: BierAgentDown
        expr: up{job="bierctl"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The agent is not scraped; if it is stopped, the kernel forwards by tables that no longer follow the routes"
      - alert: BierProbeFailing
        expr: probe_success{job="bierctl-probe"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A BFER does not answer BIER ping; `bierctl trace` finds the place"
      - alert: BierProbeRefused
        # A probe that gets 400 or 503 has no probe_success at all.
        expr: up{job="bierctl-probe"} == 0 unless on (instance) up{job="bierctl"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A probe is not run: its flow or target is unknown, or too many run at once; its URL says which"
      - alert: BierLinkLosing
        expr: rate(bier_flow_link_lost_total[5m]) / rate(bier_flow_link_packets_total[5m]) > 0.001
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.from }} to {{ $labels.to }} loses {{ $value | humanizePercentage }} of flow {{ $labels.flow }}"
      - alert: BierRouterLosing
        expr: rate(bier_flow_router_lost_total[5m]) / ignoring (router) group_left rate(bier_flow_packets_total[5m]) > 0.001
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} drops {{ $value | humanizePercentage }} of flow {{ $labels.flow }}; `bierctl loss` says why"
      - alert: BierFlowNotMeasured
        expr: rate(bier_flow_measured_seconds_total[5m]) < 0.5 or bier_flow_bfers_silent > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Loss of flow {{ $labels.flow }} may go unseen, as much of it is not counted; `bierctl loss` says why"
      - alert: BierRelayDown
        expr: bier_relay_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Relay {{ $labels.relay }} does not answer"
      - alert: BierBfersFellToDefaultRoute
        # Only a rise: a stub or a cloud machine reaches every BFER that way for good.
        expr: bier_bfers_on_default_route > min_over_time(bier_bfers_on_default_route[1h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "More BFERs of sub-domain {{ $labels.sub_domain }} are reached only by a default route; `bierctl status` names them"
      - alert: BierOspfDown
        expr: bier_ospf_connected == 0 or bier_ospf_advertised == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The agent has lost ospfd, or is not advertised by it; `bierctl doctor` says what FRR lacks"
      - alert: BierOspfConflicts
        expr: bier_ospf_conflicts > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Advertisements are ignored as {{ $labels.reason }}; see `bierctl show routers`"
      - alert: BierUnroutedBfers
        expr: bier_bfers_unrouted > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some BFERs of sub-domain {{ $labels.sub_domain }} have no route over a core port"
      - alert: BierDropping
        # These two are what BOB and the Target TLV are meant to cause.
        expr: rate(bier_drops_total{reason!~"bob_not_for_us|oam_not_targeted"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Packets are dropped as {{ $labels.reason }}"
      - alert: BierTimersLate
        expr: histogram_quantile(0.99, rate(bier_sbfd_timer_lateness_seconds_bucket[5m])) > 0.025
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "S-BFD probes leave late; the agent lacks CPU"
