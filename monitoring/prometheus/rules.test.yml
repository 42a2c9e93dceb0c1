# promtool test rules rules.test.yml. Each alert has a series that must fire it, beside one that just must not.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a service with no copy left
    interval: 1m
    input_series:
      - {series: 'tidemark_service_info{role="ingest", instance="a"}', values: 1x9}
      - {series: 'tidemark_service_info{role="processor", instance="b"}', values: 1 1 stale}
      - {series: 'tidemark_service_info{role="processor", instance="c"}', values: 1x9}
      - {series: 'tidemark_service_info{role="sink", instance="d"}', values: 1 1 stale}
      - {series: 'tidemark_service_info{role="registrar", instance="e"}', values: 1x9}
      - {series: 'tidemark_service_info{role="analytics", instance="f"}', values: 1x9}
      - {series: 'tidemark_service_info{role="console", instance="g"}', values: 1x9}
    alert_rule_test:
      - {eval_time: 2m, alertname: TidemarkServiceDown}
      - eval_time: 3m
        alertname: TidemarkServiceDown
        exp_alerts:
          - exp_labels: {severity: critical, role: sink}
            exp_annotations: {summary: No copy of sink is running., runbook: "docs/runbook.md#tidemarkservicedown"}

  - name: a copy that is down, and one that only restarts
    interval: 1m
    input_series:
      - {series: 'up{job="tidemark", instance="a"}', values: 1 0 0 0}
      - {series: 'up{job="tidemark", instance="b"}', values: 1 0 1 0}
      - {series: 'up{job="other", instance="c"}', values: 0 0 0 0}
    alert_rule_test:
      - eval_time: 3m
        alertname: TidemarkCopyDown
        exp_alerts:
          - exp_labels: {severity: warning, job: tidemark, instance: a}
            exp_annotations: {summary: a does not answer., runbook: "docs/runbook.md#tidemarkcopydown"}

  - name: a process that stays not ready
    interval: 1m
    input_series:
      - {series: 'tidemark_ready{instance="a"}', values: 0x6}
      - {series: 'tidemark_ready{instance="b"}', values: 0 0 0 1 0 0 0}
    alert_rule_test:
      - {eval_time: 4m, alertname: TidemarkNotReady}
      - eval_time: 5m
        alertname: TidemarkNotReady
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a has not been able to work for 5 minutes; its /readyz says why.
              runbook: docs/runbook.md#tidemarknotready

  - name: a stuck consumer, seen by a copy that has run long enough
    interval: 1m
    input_series:
      - {series: 'tidemark_consumer_stalled_seconds{pipeline="p", consumer="stuck", instance="a"}', values: 0+60x6}
      - {series: 'tidemark_consumer_stalled_seconds{pipeline="p", consumer="stuck", instance="b"}', values: 0 60 0 60 0 60}
      - {series: 'tidemark_consumer_stalled_seconds{pipeline="p", consumer="idle", instance="a"}', values: 0x6}
    alert_rule_test:
      - {eval_time: 4m, alertname: TidemarkNoProgress}
      - eval_time: 5m
        alertname: TidemarkNoProgress
        exp_alerts:
          - exp_labels: {severity: critical, pipeline: p, consumer: stuck}
            exp_annotations:
              summary: stuck has input waiting, and has not moved for 5 minutes.
              runbook: docs/runbook.md#tidemarknoprogress

  - name: lasting lag, and not a burst or the sum of two copies
    interval: 1m
    input_series:
      - {series: 'tidemark_consumer_lag_offsets{pipeline="p", consumer="behind", instance="a"}', values: 10010x6}
      - {series: 'tidemark_consumer_lag_offsets{pipeline="p", consumer="burst", instance="a"}', values: 0 900000 0 0 0 90000}
      - {series: 'tidemark_consumer_lag_offsets{pipeline="p", consumer="twice", instance="a"}', values: 10000x6}
      - {series: 'tidemark_consumer_lag_offsets{pipeline="p", consumer="twice", instance="b"}', values: 10000x6}
    alert_rule_test:
      - eval_time: 5m
        alertname: TidemarkLagHigh
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, consumer: behind}
            exp_annotations: {summary: behind is 10.01k messages behind., runbook: "docs/runbook.md#tidemarklaghigh"}

  - name: one slow batch among many
    interval: 1m
    input_series:
      - {series: 'tidemark_batch_duration_seconds_count{pipeline="p", consumer="slow"}', values: 0+100x20}
      - {series: 'tidemark_batch_duration_seconds_bucket{pipeline="p", consumer="slow", le="45.0"}', values: 0+100x4 499+100x15}
      - {series: 'tidemark_batch_duration_seconds_count{pipeline="p", consumer="quick"}', values: 0+100x20}
      - {series: 'tidemark_batch_duration_seconds_bucket{pipeline="p", consumer="quick", le="45"}', values: 0+100x20}
      - {series: 'tidemark_batch_duration_seconds_bucket{pipeline="p", consumer="quick", le="30"}', values: 0+50x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: TidemarkBatchSlow}
      - eval_time: 5m
        alertname: TidemarkBatchSlow
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, consumer: slow}
            exp_annotations: {summary: A batch of slow took over 45 s., runbook: "docs/runbook.md#tidemarkbatchslow"}
      - {eval_time: 16m, alertname: TidemarkBatchSlow}

  - name: rejects over and under a thousandth, and a stream without rows
    interval: 1m
    input_series:
      - {series: 'tidemark_ingest_rows_total{pipeline="p", stream="bad", outcome="accepted"}', values: 0+9989x15}
      - {series: 'tidemark_ingest_rows_total{pipeline="p", stream="bad", outcome="rejected"}', values: 0+11x15}
      - {series: 'tidemark_ingest_rows_total{pipeline="p", stream="good", outcome="accepted"}', values: 0+9991x15}
      - {series: 'tidemark_ingest_rows_total{pipeline="p", stream="good", outcome="rejected"}', values: 0+9x15}
      - {series: 'tidemark_ingest_rows_total{pipeline="p", stream="idle", outcome="rejected"}', values: 7x15}
    alert_rule_test:
      - eval_time: 12m
        alertname: TidemarkRejectsHigh
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, stream: bad}
            exp_annotations:
              summary: 0.11% of the rows for p.bad were rejected.
              runbook: docs/runbook.md#tidemarkrejectshigh

  - name: a refused file
    interval: 1m
    input_series:
      - {series: 'tidemark_loads_total{pipeline="p", stream="s", status="refused"}', values: 0 0 1 1}
      - {series: 'tidemark_loads_total{pipeline="p", stream="t", status="loaded"}', values: 0 1 2 3}
    alert_rule_test:
      - {eval_time: 1m, alertname: TidemarkLoadsRefused}
      - eval_time: 2m
        alertname: TidemarkLoadsRefused
        exp_alerts:
          - exp_labels: {severity: info, pipeline: p, stream: s}
            exp_annotations: {summary: A file for p.s was refused whole., runbook: "docs/runbook.md#tidemarkloadsrefused"}

  - name: a publisher that stays away
    interval: 1m
    input_series:
      - {series: 'tidemark_source_up{pipeline="p", stream="s", source="url"}', values: 1 0x20}
      - {series: 'tidemark_source_up{pipeline="p", stream="t", source="url"}', values: 1 0x9 1x10}
    alert_rule_test:
      - {eval_time: 15m, alertname: TidemarkSourceFailing}
      - eval_time: 16m
        alertname: TidemarkSourceFailing
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, stream: s, source: url}
            exp_annotations:
              summary: The url source of p.s has been failing for 15 minutes.
              runbook: docs/runbook.md#tidemarksourcefailing

  - name: a deletion that is held back, and a mail server that is away
    interval: 1m
    input_series:
      - {series: 'tidemark_upkeep_up{pipeline="p", table="t"}', values: 1 0x20}
      - {series: 'tidemark_outlet_up{pipeline="p", outlet="email"}', values: 1 0x20}
    alert_rule_test:
      - {eval_time: 0m, alertname: TidemarkUpkeepFailing}
      - eval_time: 1m
        alertname: TidemarkUpkeepFailing
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, table: t}
            exp_annotations:
              summary: The upkeep of p.t fails, or a deletion is held back.
              runbook: docs/runbook.md#tidemarkupkeepfailing
      - {eval_time: 15m, alertname: TidemarkOutletFailing}
      - eval_time: 16m
        alertname: TidemarkOutletFailing
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, outlet: email}
            exp_annotations:
              summary: p has not reached its email for 15 minutes.
              runbook: docs/runbook.md#tidemarkoutletfailing

  - name: a model that a check holds back
    interval: 1m
    input_series:
      - {series: 'tidemark_model_up{pipeline="p", model="m"}', values: 1 0x9}
      - {series: 'tidemark_check_up{pipeline="p", table="m", check="unique(id)", on_fail="block"}', values: 1 0x9}
    alert_rule_test:
      - {eval_time: 5m, alertname: TidemarkModelNotPublished}
      - eval_time: 6m
        alertname: TidemarkModelNotPublished
        exp_alerts:
          - exp_labels: {severity: warning, pipeline: p, model: m}
            exp_annotations:
              summary: The model p.m fails, is blocked or waits.
              runbook: docs/runbook.md#tidemarkmodelnotpublished
      - eval_time: 6m
        alertname: TidemarkCheckFailing
        exp_alerts:
          - exp_labels: {severity: info, pipeline: p, table: m, check: unique(id)}
            exp_annotations:
              summary: The check unique(id) fails on p.m.
              runbook: docs/runbook.md#tidemarkcheckfailing

  - name: a disk that fills
    interval: 1m
    input_series:
      - {series: 'tidemark_disk_free_bytes{instance="a", volume="lake"}', values: 14x5 4x3}
      - {series: 'tidemark_disk_size_bytes{instance="a", volume="lake"}', values: 100x9}
      - {series: 'tidemark_disk_free_bytes{instance="a", volume="data"}', values: 16x9}
      - {series: 'tidemark_disk_size_bytes{instance="a", volume="data"}', values: 100x9}
    alert_rule_test:
      - eval_time: 5m
        alertname: TidemarkDiskNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, volume: lake}
            exp_annotations: {summary: The lake disk of a has 14% left., runbook: "docs/runbook.md#tidemarkdisknearlyfull"}
      - eval_time: 7m
        alertname: TidemarkDiskNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, volume: lake}
            exp_annotations: {summary: The lake disk of a has 4% left., runbook: "docs/runbook.md#tidemarkdisknearlyfull"}
          - exp_labels: {severity: critical, instance: a, volume: lake}
            exp_annotations: {summary: The lake disk of a has 4% left., runbook: "docs/runbook.md#tidemarkdisknearlyfull"}
