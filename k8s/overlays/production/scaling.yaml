# A copy for each 10,000 messages of lag, up to the six partitions of a topic. The query is Prometheus's and not Kafka's,
# so that it covers every pipeline and needs no credentials.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: tidemark-processor}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: tidemark-processor}
  minReplicaCount: 2
  maxReplicaCount: 6
  advanced:
    horizontalPodAutoscalerConfig:
      # Each change moves state, so shrink slowly.
      behavior: {scaleDown: {stabilizationWindowSeconds: 900}}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090 # yours
        # The least over two minutes, because a lake writer is always behind by what it has collected for its next commit.
        query: max(min_over_time(tidemark_consumer_lag_offsets{namespace="tidemark", consumer!~".*[.](postgres|source)"}[2m]))
        threshold: "10000"
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: tidemark-sink}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: tidemark-sink}
  minReplicaCount: 2
  maxReplicaCount: 6
  advanced:
    horizontalPodAutoscalerConfig:
      behavior: {scaleDown: {stabilizationWindowSeconds: 900}}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090 # yours
        query: max(min_over_time(tidemark_consumer_lag_offsets{namespace="tidemark", consumer=~".*[.]postgres"}[2m]))
        threshold: "10000"
