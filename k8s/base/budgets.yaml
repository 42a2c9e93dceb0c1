apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-ingest}
spec:
  maxUnavailable: 1
  # While Kafka is away no pod is ready, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: ingest}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-processor}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: processor}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-sink}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: sink}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-registrar}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: registrar}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-analytics}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: analytics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tidemark-console}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: console}
