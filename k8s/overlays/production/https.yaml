# HTTPS with the Secret `tidemark-tls`, whose renewals are picked up. The other services have only health and metrics.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: any}
spec:
  template:
    metadata:
      annotations: {prometheus.io/scheme: https}
    spec:
      containers:
        - name: tidemark
          env:
            - {name: TIDEMARK_TLS_CERT, value: /etc/tidemark/tls/tls.crt}
            - {name: TIDEMARK_TLS_KEY, value: /etc/tidemark/tls/tls.key}
          startupProbe: {httpGet: {scheme: HTTPS}}
          livenessProbe: {httpGet: {scheme: HTTPS}}
          readinessProbe: {httpGet: {scheme: HTTPS}}
          volumeMounts:
            - {name: tls, mountPath: /etc/tidemark/tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: tidemark-tls, defaultMode: 0440}}
