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
