CREATE SCHEMA IF NOT EXISTS tidemark;

CREATE TABLE tidemark.format (version integer NOT NULL);
INSERT INTO tidemark.format VALUES (1);

CREATE TABLE tidemark.tables (
    pipeline text NOT NULL,
    table_name text NOT NULL,
    kind text NOT NULL,
    topic text NOT NULL,
    path text NOT NULL,
    columns jsonb NOT NULL,
    partition_column text,
    version bigint NOT NULL,
    partitions bigint NOT NULL,
    files bigint NOT NULL,
    row_count bigint NOT NULL,
    bytes bigint NOT NULL,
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
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now(),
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
