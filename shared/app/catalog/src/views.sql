-- Loads come in the order of time, and there may be thousands a second.
CREATE INDEX IF NOT EXISTS loads_by_time ON tidemark.loads USING brin (ingested_at);

CREATE OR REPLACE VIEW tidemark.runs AS
SELECT run_id, pipeline, name, table_name, detail, started_at, ended_at,
       extract(epoch FROM ended_at - started_at)::float8 AS duration_seconds, row_count,
       CASE WHEN ended_at IS NULL THEN 'running' WHEN error IS NULL THEN 'succeeded' ELSE 'failed' END AS status, error,
       version, inputs
FROM (
    SELECT run_id, pipeline, name, table_name, detail, started_at, ended_at, row_count, error, version, inputs FROM tidemark.jobs
    UNION ALL
    SELECT load_id, pipeline, 'load', stream, file_name, ingested_at, ended_at, accepted, error, NULL, NULL FROM tidemark.loads
) AS both_kinds;

CREATE OR REPLACE VIEW tidemark.lineage AS
SELECT run_id, pipeline, table_name, version, ended_at, key AS input, value::bigint AS input_version
FROM tidemark.jobs, jsonb_each_text(inputs);

-- A window's partition goes by event time, of which a load has a range. All others go by arrival.
CREATE OR REPLACE VIEW tidemark.partition_loads AS
SELECT p.pipeline, p.table_name, p.partition, l.load_id, l.file_name, l.source, l.ingested_at, l.accepted, l.rejected
FROM tidemark.partitions p
JOIN tidemark.tables t USING (pipeline, table_name)
JOIN tidemark.loads l ON (l.pipeline, l.stream) = (t.pipeline, t.stream) AND l.ingested_at BETWEEN p.earliest AND p.latest
WHERE t.kind IN ('stream', 'rejects') AND l.status <> 'refused'
  AND CASE t.kind WHEN 'stream' THEN l.accepted ELSE l.rejected END > 0
UNION ALL
SELECT p.pipeline, p.table_name, p.partition, l.load_id, l.file_name, l.source, l.ingested_at, l.accepted, l.rejected
FROM tidemark.partitions p
JOIN tidemark.tables t USING (pipeline, table_name)
JOIN tidemark.loads l ON (l.pipeline, l.stream) = (t.pipeline, t.stream)
 AND l.earliest_event < p.latest AND l.latest_event >= p.earliest
WHERE t.kind = 'window';
