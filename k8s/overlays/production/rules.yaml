# Generated from monitoring/prometheus/rules.yml by `UPDATE_SCHEMAS=1 scripts/test generated`.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {name: tidemark}
spec:
  groups:
    - name: tidemark
      rules:
        # A stopped container leaves service discovery, so it shows as absent and not as down.
        - alert: TidemarkServiceDown
          expr: >-
            absent(tidemark_service_info{role="ingest"}) or absent(tidemark_service_info{role="processor"})
            or absent(tidemark_service_info{role="sink"}) or absent(tidemark_service_info{role="registrar"})
            or absent(tidemark_service_info{role="analytics"}) or absent(tidemark_service_info{role="console"})
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "No copy of {{ $labels.role }} is running."
            runbook: docs/runbook.md#tidemarkservicedown

        - alert: TidemarkCopyDown
          expr: up{job="tidemark"} == 0
          for: 2m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} does not answer."
            runbook: docs/runbook.md#tidemarkcopydown

        - alert: TidemarkNotReady
          expr: tidemark_ready == 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.instance }} has not been able to work for 5 minutes; its /readyz says why."
            runbook: docs/runbook.md#tidemarknotready

        # Every copy reports the lag of its whole group, hence max and not sum.
        - alert: TidemarkNoProgress
          expr: max by (namespace, pipeline, consumer) (tidemark_consumer_stalled_seconds) >= 300
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.consumer }} has input waiting, and has not moved for 5 minutes."
            runbook: docs/runbook.md#tidemarknoprogress

        - alert: TidemarkLagHigh
          expr: max by (namespace, pipeline, consumer) (tidemark_consumer_lag_offsets) > 10000
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.consumer }} is {{ $value | humanize }} messages behind."
            runbook: docs/runbook.md#tidemarklaghigh

        # Prometheus 3 writes the bound as 45.0.
        - alert: TidemarkBatchSlow
          expr: >-
            sum by (namespace, pipeline, consumer) (increase(tidemark_batch_duration_seconds_count[10m]))
            - sum by (namespace, pipeline, consumer) (increase(tidemark_batch_duration_seconds_bucket{le=~"45|45.0"}[10m]))
            > 0.5
          labels: {severity: warning}
          annotations:
            summary: "A batch of {{ $labels.consumer }} took over 45 s."
            runbook: docs/runbook.md#tidemarkbatchslow

        - alert: TidemarkRejectsHigh
          expr: >-
            sum by (namespace, pipeline, stream) (increase(tidemark_ingest_rows_total{outcome="rejected"}[30m]))
            / sum by (namespace, pipeline, stream) (increase(tidemark_ingest_rows_total[30m])) > 0.001
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "{{ $value | humanizePercentage }} of the rows for {{ $labels.pipeline }}.{{ $labels.stream }} were rejected."
            runbook: docs/runbook.md#tidemarkrejectshigh

        - alert: TidemarkLoadsRefused
          expr: sum by (namespace, pipeline, stream) (increase(tidemark_loads_total{status="refused"}[30m])) > 0
          labels: {severity: info}
          annotations:
            summary: "A file for {{ $labels.pipeline }}.{{ $labels.stream }} was refused whole."
            runbook: docs/runbook.md#tidemarkloadsrefused

        - alert: TidemarkSourceFailing
          expr: min by (namespace, pipeline, stream, source) (tidemark_source_up) == 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "The {{ $labels.source }} source of {{ $labels.pipeline }}.{{ $labels.stream }} has been failing for 15 minutes."
            runbook: docs/runbook.md#tidemarksourcefailing

        - alert: TidemarkUpkeepFailing
          expr: min by (namespace, pipeline, table) (tidemark_upkeep_up) == 0
          labels: {severity: warning}
          annotations:
            summary: "The upkeep of {{ $labels.pipeline }}.{{ $labels.table }} fails, or a deletion is held back."
            runbook: docs/runbook.md#tidemarkupkeepfailing

        - alert: TidemarkModelNotPublished
          expr: min by (namespace, pipeline, model) (tidemark_model_up) == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "The model {{ $labels.pipeline }}.{{ $labels.model }} fails, is blocked or waits."
            runbook: docs/runbook.md#tidemarkmodelnotpublished

        - alert: TidemarkCheckFailing
          expr: min by (namespace, pipeline, table, check) (tidemark_check_up) == 0
          for: 5m
          labels: {severity: info}
          annotations:
            summary: "The check {{ $labels.check }} fails on {{ $labels.pipeline }}.{{ $labels.table }}."
            runbook: docs/runbook.md#tidemarkcheckfailing

        - alert: TidemarkOutletFailing
          expr: min by (namespace, pipeline, outlet) (tidemark_outlet_up) == 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.pipeline }} has not reached its {{ $labels.outlet }} for 15 minutes."
            runbook: docs/runbook.md#tidemarkoutletfailing

        - alert: TidemarkDiskNearlyFull
          expr: tidemark_disk_free_bytes / tidemark_disk_size_bytes < 0.15
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "The {{ $labels.volume }} disk of {{ $labels.instance }} has {{ $value | humanizePercentage }} left."
            runbook: docs/runbook.md#tidemarkdisknearlyfull

        - alert: TidemarkDiskNearlyFull
          expr: tidemark_disk_free_bytes / tidemark_disk_size_bytes < 0.05
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "The {{ $labels.volume }} disk of {{ $labels.instance }} has {{ $value | humanizePercentage }} left."
            runbook: docs/runbook.md#tidemarkdisknearlyfull
