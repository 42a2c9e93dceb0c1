# Ingest and the console are open, behind their keys. Only Prometheus reaches the others.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: tidemark}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: tidemark}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: NotIn, values: [ingest, console]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring} # yours
      ports:
        - port: http
