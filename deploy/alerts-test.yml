# The tests of alerts.yml: promtool test rules deploy/alerts-test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a restart is no outage, and another job is not arcd
    interval: 1m
    input_series:
      - { series: 'up{job="arcd", instance="a"}', values: "1 0 0 0 1 1 1 1 1 1 0x10" }
      - { series: 'up{job="node", instance="a"}', values: "0x20" }
    alert_rule_test:
      - { alertname: ArcdDown, eval_time: 3m }
      - { alertname: ArcdDown, eval_time: 14m }
      - alertname: ArcdDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: arcd, instance: a }
            exp_annotations: { summary: "arcd does not answer, so migrated files cannot be recalled" }
      - { alertname: ArcdNotScraped, eval_time: 20m }

  - name: a job with another name is noticed
    interval: 1m
    input_series:
      - { series: 'up{job="storage", instance="a"}', values: "1x20" }
    alert_rule_test:
      - { alertname: ArcdNotScraped, eval_time: 14m }
      - alertname: ArcdNotScraped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: arcd }
            exp_annotations: { summary: "No job is called arcd, so nobody would hear that it is down" }

  - name: an error of a check is critical, and a warning has to last
    interval: 1m
    input_series:
      - { series: 'arcd_health{check="MEDIA"}', values: "8x200" }
      - { series: 'arcd_health{check="WINDOWS"}', values: "4x200" }
      - { series: 'arcd_health{check="HOLDS"}', values: "4x30 0x170" }
    alert_rule_test:
      - { alertname: ArcdUnhealthy, eval_time: 4m }
      - alertname: ArcdUnhealthy
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, check: MEDIA }
            exp_annotations: { summary: "The check MEDIA fails; see hsend QUERY HEALTH" }
      - { alertname: ArcdWarns, eval_time: 119m }
      - alertname: ArcdWarns
        eval_time: 2h
        exp_alerts:
          - exp_labels: { severity: warning, check: WINDOWS }
            exp_annotations: { summary: "The check WINDOWS warns; see hsend QUERY HEALTH" }

  - name: a volume that migration relieves in time raises nothing
    interval: 1m
    input_series:
      - { series: 'arcd_volume_percent_full{volume="DATA01"}', values: "91x40" }
      - { series: 'arcd_volume_percent_full{volume="DATA02"}', values: "95x20 70x20" }
      - { series: 'arcd_volume_percent_full{volume="ML1001"}', values: "90x40" }
    alert_rule_test:
      - { alertname: ArcdVolumeNearlyFull, eval_time: 29m }
      - alertname: ArcdVolumeNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, volume: DATA01 }
            exp_annotations: { summary: "DATA01 is 91% full" }

  - name: failures count over a restart, and are forgotten after an hour
    interval: 1m
    input_series:
      - { series: 'arcd_failures_total{action="backup"}', values: "0x10 8x10 0x5 8x100" }
      - { series: 'arcd_failures_total{action="recover"}', values: "500x10 503x120" }
    alert_rule_test:
      - { alertname: ArcdFailures, eval_time: 20m }
      - alertname: ArcdFailures
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, action: backup }
            exp_annotations: { summary: "backup keeps failing; see hsend REPORT ERRORS" }
      - { alertname: ArcdFailures, eval_time: 100m }

  - name: a hold for maintenance is fine, and a forgotten one is not
    interval: 1m
    input_series:
      - { series: 'arcd_function_held{function="BACKUP"}', values: "1x730" }
      - { series: 'arcd_function_held{function="RECALL"}', values: "1x120 0x610" }
    alert_rule_test:
      - { alertname: ArcdHeld, eval_time: 719m }
      - alertname: ArcdHeld
        eval_time: 12h
        exp_alerts:
          - exp_labels: { severity: warning, function: BACKUP }
            exp_annotations: { summary: "BACKUP has been held for 12 hours" }

  - name: scratch tapes run low
    interval: 1m
    input_series:
      - { series: arcd_scratch_tapes, values: "11 10 9" }
    alert_rule_test:
      - { alertname: ArcdFewScratchTapes, eval_time: 1m }
      - alertname: ArcdFewScratchTapes
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "9 scratch tapes are left; see hsend RECYCLE ALL DISPLAY" }

  - name: a replica falls a day behind
    interval: 1h
    input_series:
      - { series: 'arcd_replica_lag_seconds{replica="OFFSITE"}', values: "0+3600x30" }
      - { series: 'arcd_replica_lag_seconds{replica="USB"}', values: "40x30" }
    alert_rule_test:
      - { alertname: ArcdReplicaLags, eval_time: 24h }
      - alertname: ArcdReplicaLags
        eval_time: 25h
        exp_alerts:
          - exp_labels: { severity: critical, replica: OFFSITE }
            exp_annotations: { summary: "Replica OFFSITE lags by 1d 1h 0m 0s; see hsend REPLICATE DISPLAY" }
