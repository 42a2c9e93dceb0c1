apiVersion: v1
kind: Service
metadata: {name: postgres}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: postgres}
  ports:
    - {name: postgres, port: 5432}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: postgres}
spec:
  serviceName: postgres
  selector:
    matchLabels: {app.kubernetes.io/name: postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/name: postgres}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: postgres
          image: postgres:17.7-bookworm
          env:
            - {name: POSTGRES_USER, value: tidemark}
            - {name: POSTGRES_DB, value: tidemark}
            - {name: POSTGRES_PASSWORD, valueFrom: {secretKeyRef: {name: tidemark, key: postgres-password}}}
            # Below the mount, because initdb wants an empty folder of its own.
            - {name: PGDATA, value: /var/lib/postgresql/data/cluster}
          readinessProbe: {exec: {command: [pg_isready, --host, 127.0.0.1, --username, tidemark]}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 5Gi}}
