# The dashboards, for a Grafana in Kubernetes whose sidecar picks up ConfigMaps with this label.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: tidemark-dashboards
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
    files:
      - tidemark-health.json=grafana/dashboards/health.json
      - tidemark-quality.json=grafana/dashboards/quality.json
      - tidemark-covid.json=grafana/dashboards/covid.json
