# What the pods of all services have in common.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: any}
spec:
  serviceName: tidemark-pods
  podManagementPolicy: Parallel
  template:
    metadata:
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      automountServiceAccountToken: false
      # They would be variables starting with TIDEMARK_.
      enableServiceLinks: false
      # 10 s for requests and 15 s for the last commits.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tidemark}
          matchLabelKeys: [app.kubernetes.io/component]
      containers:
        - name: tidemark
          image: tidemark:0.1.0
          envFrom:
            - configMapRef: {name: tidemark}
          ports:
            - {name: http, containerPort: 8080}
          # /healthz does not depend on Kafka or Postgres, so their outage restarts nothing.
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5, timeoutSeconds: 3}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/tidemark}
            - {name: lake, mountPath: /lake}
            - {name: pipelines, mountPath: /etc/tidemark/pipelines, readOnly: true}
            - {name: secrets, mountPath: /etc/tidemark/secrets, readOnly: true}
      volumes:
        - {name: lake, persistentVolumeClaim: {claimName: tidemark-lake}}
        - {name: pipelines, configMap: {name: tidemark-pipelines}}
        - {name: secrets, secret: {secretName: tidemark, defaultMode: 0440}}
