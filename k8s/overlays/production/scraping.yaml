# `jobLabel` makes the job "tidemark", which the rules and dashboards count on.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: tidemark}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {app.kubernetes.io/name: tidemark}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: NotIn, values: [ingest, console]}
  podMetricsEndpoints:
    - {port: http, interval: 15s}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: tidemark-https}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {app.kubernetes.io/name: tidemark}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [ingest, console]}
  podMetricsEndpoints:
    # Pods are scraped by address, which the certificate does not name. No credential is sent.
    - {port: http, interval: 15s, scheme: https, tlsConfig: {insecureSkipVerify: true}}
