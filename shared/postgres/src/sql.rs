//! The statements for one table. Every identifier is quoted, so a column can be called `order`.

use tidemark_pipeline::{Table, columns};
use tidemark_values::{Column, Type};

/// Rows with revisions are copied here, then merged.
pub(crate) const STAGING: &str = "pg_temp.staging";

pub(crate) fn quote(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

pub(crate) fn name(table: &Table) -> String {
    format!("{}.{}", quote(&table.namespace), quote(&table.name))
}

/// Spelled as Postgres's `format_type` spells it.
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

fn list<T>(items: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

fn definitions(table: &Table) -> String {
    let define = |Column { name, ty, required }| {
        format!("{} {}{}", quote(&name), type_name(ty), if required { " NOT NULL" } else { "" })
    };
    list(table.stored_columns(), define)
}

fn column_list(table: &Table) -> String {
    list(table.stored_columns(), |column| quote(&column.name))
}

fn key_list(table: &Table) -> String {
    list(&table.key, |name| quote(name))
}

pub(crate) fn create(table: &Table) -> String {
    let key_may_be_null = table.columns.iter().any(|column| table.key.contains(&column.name) && !column.required);
    let identity = match (table.has_revisions(), key_may_be_null) {
        (false, _) => String::new(),
        (true, false) => format!(", PRIMARY KEY ({})", key_list(table)),
        (true, true) => format!(", UNIQUE NULLS NOT DISTINCT ({})", key_list(table)),
    };
    format!("CREATE TABLE {} ({}{identity})", name(table), definitions(table))
}

pub(crate) fn create_staging(table: &Table) -> String {
    format!("CREATE TEMPORARY TABLE {STAGING} ({}) ON COMMIT DELETE ROWS", definitions(table))
}

pub(crate) fn copy_into(target: &str, table: &Table) -> String {
    format!("COPY {target} ({}) FROM STDIN (FORMAT binary)", column_list(table))
}

/// One statement cannot update a row twice, so only the newest revision of each key is offered.
pub(crate) fn merge_staging(table: &Table) -> String {
    let (name, all, key, revision) = (name(table), column_list(table), key_list(table), quote(columns::REVISION));
    let values = table.stored_columns().into_iter().filter(|column| !table.key.contains(&column.name));
    let updates = list(values, |column| format!("{0} = excluded.{0}", quote(&column.name)));
    format!(
        "INSERT INTO {name} AS stored ({all})
         SELECT DISTINCT ON ({key}) {all} FROM {STAGING} ORDER BY {key}, {revision} DESC
         ON CONFLICT ({key}) DO UPDATE SET {updates} WHERE excluded.{revision} > stored.{revision}"
    )
}
