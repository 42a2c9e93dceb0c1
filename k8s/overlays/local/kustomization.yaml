# For a cluster of one node (kind, minikube, Docker Desktop), with a Kafka and a Postgres inside it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tidemark
resources: [../../base, kafka.yaml, postgres.yaml]
configMapGenerator:
  - name: tidemark
    behavior: merge
    literals:
      - TIDEMARK_KAFKA=kafka:9092
      - TIDEMARK_POSTGRES=postgresql://tidemark@postgres:5432/tidemark
patches:
  # Pods on the same node can share a volume that has one writer.
  - patch: |
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: tidemark-lake}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 5Gi}}
  - target: {kind: StatefulSet, name: tidemark-.*}
    patch: |
      - {op: replace, path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage, value: 1Gi}
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests/cpu, value: 50m}
