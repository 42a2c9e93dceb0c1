# The services, without Kafka or Postgres. An overlay names those, and the Secret `tidemark` is made by hand; see
# docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [services.yaml, workloads.yaml, budgets.yaml, lake.yaml]
labels:
  - pairs: {app.kubernetes.io/name: tidemark}
    includeSelectors: true
patches:
  - path: pod.yaml
    target: {kind: StatefulSet}
configMapGenerator:
  # Their names end in a hash of their contents, so a change restarts the pods.
  - name: tidemark-pipelines
    files: [pipelines/covid.yaml]
  - name: tidemark
    literals:
      - TIDEMARK_DATA=/var/lib/tidemark
      - TIDEMARK_LAKE=/lake
      - TIDEMARK_LISTEN=0.0.0.0:8080
      - TIDEMARK_INGEST=http://tidemark:8080
      - TIDEMARK_LOG_FORMAT=json
      - TIDEMARK_KEYS=/etc/tidemark/secrets/keys
      - TIDEMARK_POSTGRES_PASSWORD_FILE=/etc/tidemark/secrets/postgres-password
