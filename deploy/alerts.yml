# Example Prometheus rules for arcd's [metrics] listener, scraped as the job "arcd".
groups:
  - name: arcd
    rules:
      - alert: ArcdDown
        expr: up{job="arcd"} == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "arcd does not answer, so migrated files cannot be recalled" }
      - alert: ArcdUnhealthy
        expr: arcd_health >= 8
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The check {{ $labels.check }} fails; see hsend QUERY HEALTH" }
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
