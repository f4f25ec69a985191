# Example Prometheus rules for arcd's [metrics] listener, scraped as the job "arcd".
groups:
  - name: arcd
    rules:
      - alert: ArcdDown
        expr: up{job="arcd"} == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "arcd does not answer, so migrated files cannot be recalled" }
      - alert: ArcdNotScraped
        expr: absent(up{job="arcd"})
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "No job is called arcd, so nobody would hear that it is down" }
      - alert: ArcdUnhealthy
        expr: arcd_health >= 8
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The check {{ $labels.check }} fails; see hsend QUERY HEALTH" }
      # A missed window or a failed backup is only a warning of its check.
      - alert: ArcdWarns
        expr: arcd_health == 4
        for: 2h
        labels: { severity: warning }
        annotations: { summary: "The check {{ $labels.check }} warns; see hsend QUERY HEALTH" }
      - alert: ArcdVolumeNearlyFull
        expr: arcd_volume_percent_full > 90
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.volume }} is {{ $value }}% full" }
      - alert: ArcdFailures
        expr: increase(arcd_failures_total[1h]) > 10
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.action }} keeps failing; see hsend REPORT ERRORS" }
      - alert: ArcdHeld
        expr: arcd_function_held == 1
        for: 12h
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.function }} has been held for 12 hours" }
      - alert: ArcdFewScratchTapes
        expr: arcd_scratch_tapes < 10
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} scratch tapes are left; see hsend RECYCLE ALL DISPLAY" }
      - alert: ArcdReplicaLags
        expr: arcd_replica_lag_seconds > 86400
        labels: { severity: critical }
        annotations:
          summary: "Replica {{ $labels.replica }} lags by {{ $value | humanizeDuration }}; see hsend REPLICATE DISPLAY"
