//! Takes a table, and gives the text of the SQL statements for it.

use tidemark_schema::{Table, quote};
use tidemark_types::{Column, Type};

/// Rows that replace others are copied here, then merged.
pub(crate) const STAGING: &str = "pg_temp.staging";

/// Once a table is in a publication, Postgres refuses to update or delete its rows unless it can name them to a
/// subscriber. Without a primary key, only the whole row does.
pub(crate) const WHOLE_ROW_IDENTITY: &str = "REPLICA IDENTITY FULL";

/// Returns the type's name as Postgres's `format_type` spells it.
pub(crate) fn type_name(ty: Type) -> String {
    match ty {
        Type::Text => "text",
        Type::Int => "bigint",
        Type::Float => "double precision",
        Type::Decimal { precision, scale } => return format!("numeric({precision},{scale})"),
        Type::Bool => "boolean",
        Type::Date => "date",
        Type::Timestamp => "timestamp with time zone",
        Type::List => "text[]",
    }
    .to_owned()
}

fn comma_separated<T>(items: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

fn column_definitions(table: &Table) -> String {
    let define = |Column { name, ty, required }| {
        format!("{} {}{}", quote(&name), type_name(ty), if required { " NOT NULL" } else { "" })
    };
    comma_separated(table.stored_columns(), define)
}

fn column_list(table: &Table) -> String {
    comma_separated(table.stored_columns(), |column| quote(&column.name))
}

/// The key's columns, for an index or an upsert. Running totals without `by` are one row with no key columns. An upsert
/// still needs a unique index, so their key is an expression that is always 0.
fn key_list(table: &Table) -> String {
    if table.key.is_empty() { "(revision * 0)".to_owned() } else { comma_separated(&table.key, |name| quote(name)) }
}

pub(crate) fn create(table: &Table) -> String {
    let key_may_be_null = table.columns.iter().any(|column| table.key.contains(&column.name) && !column.required);
    let name = table.sql_name();
    let columns = column_definitions(table);
    let key = key_list(table);
    let create = if table.version_column().is_none() {
        format!("CREATE TABLE {name} ({columns})")
    } else if table.key.is_empty() {
        format!("CREATE TABLE {name} ({columns}); CREATE UNIQUE INDEX ON {name} ({key})")
    } else if key_may_be_null && !table.has_primary_key {
        format!("CREATE TABLE {name} ({columns}, UNIQUE NULLS NOT DISTINCT ({key}))")
    } else {
        return format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key}))");
    };
    format!("{create}; ALTER TABLE {name} {WHOLE_ROW_IDENTITY}")
}

pub(crate) fn create_staging(table: &Table) -> String {
    format!(
        "DROP TABLE IF EXISTS {STAGING}; CREATE TEMPORARY TABLE {STAGING} ({}) ON COMMIT DELETE ROWS",
        column_definitions(table)
    )
}

pub(crate) fn copy_into(target: &str, table: &Table) -> String {
    format!("COPY {target} ({}) FROM STDIN (FORMAT binary)", column_list(table))
}

/// Upserts the staged rows. Of the rows with the same key, stored or staged, the one with the highest value in
/// `version_column` wins. One statement cannot update a row twice, so only the newest staged row of each key is
/// offered.
pub(crate) fn merge_staging(table: &Table, version_column: &str) -> String {
    let name = table.sql_name();
    let all = column_list(table);
    let key = key_list(table);
    let revision = quote(version_column);
    let values = table.stored_columns().into_iter().filter(|column| !table.key.contains(&column.name));
    let updates = comma_separated(values, |column| format!("{0} = excluded.{0}", quote(&column.name)));
    format!(
        "INSERT INTO {name} AS stored ({all})
         SELECT DISTINCT ON ({key}) {all} FROM {STAGING} ORDER BY {key}, {revision} DESC
         ON CONFLICT ({key}) DO UPDATE SET {updates} WHERE excluded.{revision} > stored.{revision}"
    )
}

/// Deletes the rows that a newer load under `load: replace` voids: those from the sources with that setting, or all of
/// them under a primary key. `$1` is an array of the topic's partitions whose rows are to go.
pub(crate) fn delete_replaceable(table: &Table) -> String {
    let sources = comma_separated(&table.replacing, |source| format!("'{}'", source.as_str()));
    let name = table.sql_name();
    let is_all_replaceable = table.has_primary_key;
    format!("DELETE FROM {name} WHERE _partition = ANY($1::int[]) AND ({is_all_replaceable} OR _source IN ({sources}))")
}

/// Deletes the rows that meet `condition`. Under a primary key, the statement returns each deleted key as JSON.
pub(crate) fn delete_where(table: &Table, condition: &str) -> String {
    let delete = format!("DELETE FROM {} WHERE {condition}", table.sql_name());
    if !table.has_primary_key {
        return delete;
    }
    format!("WITH _gone AS ({delete} RETURNING {}) SELECT row_to_json(_gone)::text FROM _gone", key_list(table))
}

/// Deletes rows by their keys. `$1` is a JSON array of the keys.
pub(crate) fn delete_keys(table: &Table) -> String {
    // A null in a key must match a null. That is spelled out, because `IS NOT DISTINCT FROM` cannot use the index.
    let matches = table.key_columns().into_iter().map(|column| {
        let stored = format!("stored.{}", quote(&column.name));
        let gone = format!("gone.{}", quote(&column.name));
        let both_null =
            if column.required { String::new() } else { format!(" OR {stored} IS NULL AND {gone} IS NULL") };
        format!("({stored} = {gone}{both_null})")
    });
    let name = table.sql_name();
    // `true` keeps the condition valid for a table without key columns.
    let matches = matches.chain(["true".to_owned()]).collect::<Vec<_>>().join(" AND ");
    format!(
        "DELETE FROM {name} AS stored USING json_populate_recordset(NULL::{name}, $1::text::json) AS gone WHERE {matches}"
    )
}

pub(crate) fn select_as_json(table: &Table) -> String {
    let columns = comma_separated(&table.columns, |column| quote(&column.name));
    format!("SELECT row_to_json(_row)::text FROM (SELECT {columns} FROM {}) AS _row", table.sql_name())
}
