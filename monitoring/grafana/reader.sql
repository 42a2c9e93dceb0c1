-- The role that Grafana logs in as. Whoever can edit a panel can run any SQL as it, so it only reads.
\set password `cat /run/secrets/postgres-reader-password`
CREATE ROLE grafana LOGIN PASSWORD :'password' IN ROLE pg_read_all_data;
ALTER ROLE grafana SET statement_timeout = '30s';
