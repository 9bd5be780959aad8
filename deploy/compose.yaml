# One machine, for a trial. Set the four secrets in deploy/.env, then: docker compose --file deploy/compose.yaml up
# Put a secret in single quotes there if it has a $.
name: coverwatch

x-coverwatch: &coverwatch
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  volumes:
    - ./coverwatch.toml:/etc/coverwatch/coverwatch.toml:ro
  environment:
    COVERWATCH_DATABASE_URL: postgresql://coverwatch@postgres/coverwatch
    # Outside the URL, so that it may hold any character.
    PGPASSWORD: ${DATABASE_PASSWORD:?}
    COVERWATCH_ENCRYPTION_KEYS: ${ENCRYPTION_KEYS:-}
    KAFKA_SERVERS: kafka:19092
    PUBLIC_URL: http://localhost:8080
    ADMIN_TOKEN: ${ADMIN_TOKEN:?}
    READ_TOKEN: ${READ_TOKEN:?}

services:
  coverwatch:
    <<: *coverwatch
    restart: unless-stopped
    stop_grace_period: 60s
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      grant: { condition: service_completed_successfully }
      topics: { condition: service_completed_successfully }

  grant:
    <<: *coverwatch
    command: [grant, grafana]
    healthcheck: { disable: true }
    depends_on:
      postgres: { condition: service_healthy }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
      DATABASE_PASSWORD: ${DATABASE_PASSWORD:?}
      READ_TOKEN: ${READ_TOKEN:?}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./roles.sql:/docker-entrypoint-initdb.d/roles.sql:ro
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 30

  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://localhost:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]

  topics:
    image: apache/kafka:4.3.1
    depends_on: [kafka]
    restart: on-failure
    entrypoint: [sh, -ec]
    command:
      - >-
        for topic in cards.scores cards.labels; do
        /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
        --create --if-not-exists --partitions 3 --topic $$topic; done

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${ADMIN_TOKEN:?}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      READ_TOKEN: ${READ_TOKEN:?}
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/coverwatch.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/coverwatch.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/coverwatch.json:ro
    depends_on:
      grant: { condition: service_completed_successfully }

volumes:
  postgres:
  kafka:
