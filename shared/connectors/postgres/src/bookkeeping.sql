CREATE SCHEMA IF NOT EXISTS tidemark;

CREATE TABLE tidemark.format (version integer NOT NULL);
INSERT INTO tidemark.format VALUES (1);

CREATE TABLE tidemark.tables (
    pipeline text NOT NULL,
    table_name text NOT NULL,
    kind text NOT NULL,
    stream text,
    topic text,
    path text NOT NULL,
    columns jsonb NOT NULL,
    partition_column text,
    version bigint NOT NULL,
    partitions bigint NOT NULL,
    files bigint NOT NULL,
    row_count bigint NOT NULL,
    bytes bigint NOT NULL,
    description text,
    owner text,
    access jsonb NOT NULL,
    inputs text[] NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (pipeline, table_name)
);

CREATE TABLE tidemark.partitions (
    pipeline text NOT NULL,
    table_name text NOT NULL,
    partition text NOT NULL,
    path text NOT NULL,
    files bigint NOT NULL,
    row_count bigint NOT NULL,
    bytes bigint NOT NULL,
    status text NOT NULL,
    columns jsonb NOT NULL,
    earliest timestamptz,
    latest timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now(),
    completed_at timestamptz,
    deleted_at timestamptz,
    PRIMARY KEY (pipeline, table_name, partition)
);

CREATE TABLE tidemark.offsets (
    table_name text NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    next_offset bigint NOT NULL,
    topic_id bigint,
    PRIMARY KEY (table_name, topic, partition)
);

CREATE TABLE tidemark.drops (table_name text PRIMARY KEY, drops jsonb NOT NULL);

CREATE TABLE tidemark.jobs (
    run_id text PRIMARY KEY,
    pipeline text NOT NULL,
    name text NOT NULL,
    table_name text,
    detail text,
    started_at timestamptz NOT NULL,
    ended_at timestamptz NOT NULL,
    row_count bigint NOT NULL,
    error text,
    version bigint,
    inputs jsonb
);
CREATE INDEX ON tidemark.jobs (pipeline, started_at);

CREATE TABLE tidemark.checks (
    check_id text PRIMARY KEY,
    pipeline text NOT NULL,
    table_name text NOT NULL,
    version bigint,
    run_id text,
    name text NOT NULL,
    kind text NOT NULL,
    on_fail text NOT NULL,
    passed boolean NOT NULL,
    observed double precision,
    detail text NOT NULL,
    checked_at timestamptz NOT NULL
);
CREATE INDEX ON tidemark.checks (pipeline, checked_at);

CREATE TABLE tidemark.metrics (
    pipeline text NOT NULL,
    model text NOT NULL,
    version bigint NOT NULL,
    metric text NOT NULL,
    value double precision NOT NULL,
    recorded_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (pipeline, model, version, metric)
);

-- Which rows of the lake each model's table has.
CREATE TABLE tidemark.editions (table_name text PRIMARY KEY, lake_id text NOT NULL, edition bigint NOT NULL);

-- For each channel and event: one row that gathers, and one that is being sent.
CREATE TABLE tidemark.notices (
    pipeline text NOT NULL,
    channel text NOT NULL,
    event text NOT NULL,
    is_sealed boolean NOT NULL DEFAULT false,
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    count bigint NOT NULL,
    accepted bigint NOT NULL,
    rejected bigint NOT NULL,
    details jsonb NOT NULL,
    first_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    last_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (pipeline, channel, event, is_sealed)
);
