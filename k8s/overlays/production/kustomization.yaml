# For your own Kafka and Postgres, over TLS. It needs the Prometheus operator and KEDA. Change what is marked "yours".
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tidemark
resources: [../../base, ../../../monitoring, network.yaml, scraping.yaml, rules.yaml, scaling.yaml]
images:
  - {name: tidemark, newName: registry.example.invalid/tidemark, newTag: 0.1.0} # yours
# KEDA sets the number of processors and sinks.
replicas:
  - {name: tidemark-ingest, count: 2}
  - {name: tidemark-registrar, count: 2}
  - {name: tidemark-analytics, count: 2}
  - {name: tidemark-console, count: 2}
configMapGenerator:
  - name: tidemark
    behavior: merge
    literals:
      - TIDEMARK_INGEST=https://ingest.example.invalid:8080 # yours: for the console, a name that ingest's certificate has
      - TIDEMARK_INGEST_CA=/etc/tidemark/secrets/ingest-ca.pem
      - TIDEMARK_KAFKA=kafka.example.invalid:9093 # yours
      - TIDEMARK_KAFKA_CA=/etc/tidemark/secrets/kafka-ca.pem
      - TIDEMARK_KAFKA_USER=tidemark
      - TIDEMARK_KAFKA_PASSWORD_FILE=/etc/tidemark/secrets/kafka-password
      - TIDEMARK_POSTGRES=postgresql://tidemark@postgres.example.invalid:5432/tidemark?sslmode=verify-full&sslrootcert=/etc/tidemark/secrets/postgres-ca.pem # yours
patches:
  - path: https.yaml
    target: {kind: StatefulSet, name: tidemark-(ingest|console)}
  - patch: |
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: tidemark-lake}
      spec:
        storageClassName: shared-files # yours: a class that has ReadWriteMany
