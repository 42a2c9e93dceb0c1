# All are StatefulSets: a copy that comes back with its volume has the same identity in Kafka, so it gets its partitions
# without a rebalance, and ends any transaction that it left open. pod.yaml has the rest of each pod.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-ingest}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: ingest}
  template:
    metadata:
      labels: {app.kubernetes.io/component: ingest}
    spec:
      containers:
        - name: tidemark
          args: [ingest, /etc/tidemark/pipelines]
          # Time for the Service to stop sending requests here.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}} # Bodies wait here while they are loaded.
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-processor}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: processor}
  template:
    metadata:
      labels: {app.kubernetes.io/component: processor}
    spec:
      containers:
        - name: tidemark
          args: [processor, /etc/tidemark/pipelines]
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}} # A cache of the windows' state.
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-sink}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: sink}
  template:
    metadata:
      labels: {app.kubernetes.io/component: sink}
    spec:
      containers:
        - name: tidemark
          args: [sink, /etc/tidemark/pipelines]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-registrar}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: registrar}
  template:
    metadata:
      labels: {app.kubernetes.io/component: registrar}
    spec:
      containers:
        - name: tidemark
          args: [registrar, /etc/tidemark/pipelines]
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 512Mi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-analytics}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: analytics}
  template:
    metadata:
      labels: {app.kubernetes.io/component: analytics}
    spec:
      containers:
        - name: tidemark
          args: [analytics, /etc/tidemark/pipelines]
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}} # Sorts and joins spill here.
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tidemark-console}
spec:
  selector:
    matchLabels: {app.kubernetes.io/component: console}
  template:
    metadata:
      labels: {app.kubernetes.io/component: console}
    spec:
      containers:
        - name: tidemark
          args: [console, /etc/tidemark/pipelines]
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}} # Sorts and joins spill here.
