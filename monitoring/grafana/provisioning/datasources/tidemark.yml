apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData: {timeInterval: 15s}
  - name: Postgres
    uid: postgres
    type: grafana-postgresql-datasource
    url: postgres:5432
    user: grafana
    jsonData: {database: tidemark, sslmode: disable, postgresVersion: 1500}
    secureJsonData:
      password: $__file{/run/secrets/postgres-reader-password}
