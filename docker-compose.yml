# Tidemark with Kafka, Postgres and monitoring on one machine; see docs/deploy.md.
#
#   scripts/secrets && docker compose up --detach --build
name: tidemark

x-tidemark: &tidemark
  image: tidemark:0.1.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  environment:
    TIDEMARK_DATA: /var/lib/tidemark
    TIDEMARK_LISTEN: 0.0.0.0:8080
    TIDEMARK_KEYS: /run/secrets/keys
    TIDEMARK_KAFKA: kafka:19092
    TIDEMARK_POSTGRES: postgresql://tidemark@postgres:5432/tidemark
    TIDEMARK_POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
    TIDEMARK_INGEST: http://ingest:8080
    TIDEMARK_LOG_FORMAT: json
  secrets: [keys, postgres-password]
  volumes:
    # One folder for all: it has the lake, and each copy of a service takes a folder of its own in it.
    - tidemark:/var/lib/tidemark
    - ${PIPELINES:-./examples/covid}:/etc/tidemark/pipelines:ro
  healthcheck:
    test: [CMD, tidemark, ready]
    interval: 10s
    timeout: 5s
    start_period: 2m
  depends_on:
    kafka: {condition: service_healthy}
    postgres: {condition: service_healthy}

services:
  ingest:
    <<: *tidemark
    build: .
    command: [ingest, /etc/tidemark/pipelines]
    ports: ["127.0.0.1:8080:8080"]

  processor:
    <<: *tidemark
    command: [processor, /etc/tidemark/pipelines]

  sink:
    <<: *tidemark
    command: [sink, /etc/tidemark/pipelines]

  registrar:
    <<: *tidemark
    command: [registrar, /etc/tidemark/pipelines]

  analytics:
    <<: *tidemark
    command: [analytics, /etc/tidemark/pipelines]

  console:
    <<: *tidemark
    command: [console, /etc/tidemark/pipelines]
    ports: ["127.0.0.1:8081:8080"]

  # Made-up reports for the COVID example, for a day. `--scale feed=0` leaves it out.
  feed:
    image: curlimages/curl:8.17.0
    entrypoint: [sh, /feed.sh]
    command: ["http://ingest:8080", "17280"]
    init: true
    restart: on-failure
    read_only: true
    cap_drop: [ALL]
    environment:
      KEY_FILE: /run/secrets/feed-key
    secrets: [feed-key]
    volumes: ["./examples/covid/feed.sh:/feed.sh:ro"]
    depends_on:
      ingest: {condition: service_healthy}

  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      # A client is told to go on at the advertised address, which differs for containers and for the host.
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # With one broker, only the disk can make a write durable.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 20s
      timeout: 15s
      start_period: 2m

  postgres:
    image: postgres:17.7-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: tidemark
      POSTGRES_DB: tidemark
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
    secrets: [postgres-password, postgres-reader-password]
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./monitoring/grafana/reader.sql:/docker-entrypoint-initdb.d/reader.sql:ro
    healthcheck:
      # Over TCP, which the server does not listen on until it has been set up.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, tidemark]
      interval: 5s
      start_period: 1m

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./monitoring/prometheus:/etc/prometheus:ro
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 10s

  alertmanager:
    image: prom/alertmanager:v0.34.1
    restart: unless-stopped
    secrets: [smtp-password, slack-webhook, pagerduty-key]
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - alertmanager:/alertmanager
      - ./monitoring/alertmanager:/etc/alertmanager:ro
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9093/-/ready"]
      interval: 10s

  grafana:
    image: grafana/grafana:12.3.1
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/health.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    secrets: [grafana-password, postgres-reader-password]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./monitoring/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./monitoring/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, --quiet, --output-document, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 1m

volumes: {tidemark: {}, kafka: {}, postgres: {}, prometheus: {}, alertmanager: {}, grafana: {}}

secrets:
  keys: {file: ./secrets/keys}
  feed-key: {file: ./secrets/feed-key}
  postgres-password: {file: ./secrets/postgres-password}
  postgres-reader-password: {file: ./secrets/postgres-reader-password}
  grafana-password: {file: ./secrets/grafana-password}
  smtp-password: {file: ./secrets/smtp-password}
  slack-webhook: {file: ./secrets/slack-webhook}
  pagerduty-key: {file: ./secrets/pagerduty-key}
