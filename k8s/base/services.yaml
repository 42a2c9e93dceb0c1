apiVersion: v1
kind: Service
metadata: {name: tidemark}
spec:
  selector: {app.kubernetes.io/component: ingest}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: v1
kind: Service
metadata: {name: tidemark-console}
spec:
  selector: {app.kubernetes.io/component: console}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: v1
kind: Service
metadata: {name: tidemark-pods}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tidemark}
  ports:
    - {name: http, port: 8080, targetPort: http}
