//! Creating a table, and keeping its columns in line with the pipeline file.

use std::collections::{BTreeMap, BTreeSet};

use tidemark_pipeline::{Table, grows, quote};
use tidemark_values::{Column, Type};
use tokio_postgres::{Client, Transaction};

use crate::{PostgresError, catalog, ownership, sql};

/// By name: the type as Postgres spells it, and whether it is `NOT NULL`.
type Found = BTreeMap<String, (String, bool)>;

/// Creates the table if it is not there, and adds and widens columns if it is.
pub async fn prepare(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    catalog::prepare(client).await?;
    let transaction = ownership::schema_change(client).await?;
    let found = columns(&transaction, table).await?;
    if found.is_empty() {
        create(&transaction, table).await?;
    } else if let Some(alterations) = Some(alterations(table, &found)?).filter(|all| !all.is_empty()) {
        transaction.batch_execute(&format!("ALTER TABLE {} {}", table.sql_name(), alterations.join(", "))).await?;
    }
    if table.version_column().is_some() {
        transaction.batch_execute(&sql::create_staging(table)).await?;
    }
    Ok(transaction.commit().await?)
}

/// For a window that has been changed: leaves an empty table. The old one, with its grants and the views on it, stays if
/// it has the same key and no column that the new one cannot use.
pub async fn replace(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    catalog::prepare(client).await?;
    let (transaction, name) = (ownership::schema_change(client).await?, table.sql_name());
    let keys =
        "SELECT attname::text FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY(conkey)
                WHERE conrelid = to_regclass($1) AND contype IN ('p', 'u')";
    let key: BTreeSet<String> = transaction.query(keys, &[&name]).await?.iter().map(|row| row.get(0)).collect();
    let (found, wanted) = (columns(&transaction, table).await?, table.stored_columns());
    let can_stay = key == table.key.iter().cloned().collect()
        && found.keys().all(|name| wanted.iter().any(|column| column.name == *name))
        && table.key_columns().iter().all(|key| found.get(&key.name).is_some_and(|(_, it)| *it == key.required))
        && alterations(table, &found).is_ok();
    let statement = if can_stay && !found.is_empty() { "DELETE FROM" } else { "DROP TABLE IF EXISTS" };
    transaction.batch_execute(&format!("{statement} {name}")).await?;
    transaction.commit().await?;
    prepare(client, table).await
}

/// Returns whether it was.
pub(crate) async fn create_if_absent(transaction: &Transaction<'_>, table: &Table) -> Result<bool, PostgresError> {
    let is_absent = columns(transaction, table).await?.is_empty();
    if is_absent {
        create(transaction, table).await?;
    }
    Ok(is_absent)
}

/// For a model: leaves no rows and just its columns. The table stays, with its grants, indexes and views.
pub(crate) async fn empty_and_reshape(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    crate::table::empty(transaction, table).await?;
    let (mut found, mut clauses) = (columns(transaction, table).await?, Vec::new());
    for column in &table.columns {
        let (name, wanted) = (quote(&column.name), sql::type_name(column.ty));
        match found.remove(&column.name) {
            None => clauses.push(format!("ADD {name} {wanted}")),
            Some((ty, _)) if ty != wanted => clauses.push(format!("ALTER {name} TYPE {wanted} USING NULL")),
            Some(_) => {}
        }
    }
    clauses.extend(found.keys().map(|name| format!("DROP {}", quote(name))));
    if !clauses.is_empty() {
        transaction.batch_execute(&format!("ALTER TABLE {} {}", table.sql_name(), clauses.join(", "))).await?;
    }
    Ok(())
}

/// Keeps the columns as they are until the transaction ends, and fails if they are not the table's. A binary `COPY`
/// would put the bits of an integer into a column that has been widened to a float, and say nothing.
pub(crate) async fn hold(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    transaction.batch_execute(&format!("LOCK TABLE {} IN ROW EXCLUSIVE MODE", table.sql_name())).await?;
    let found = columns(transaction, table).await?;
    let differs = |column: &Column| found.get(&column.name).is_none_or(|(ty, _)| *ty != sql::type_name(column.ty));
    table.stored_columns().into_iter().find(differs).map_or(Ok(()), |column| Err(mismatch(table, column)))
}

async fn columns(transaction: &Transaction<'_>, table: &Table) -> Result<Found, PostgresError> {
    let describe = "SELECT attname::text, format_type(atttypid, atttypmod), attnotnull FROM pg_attribute
                    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped";
    let rows = transaction.query(describe, &[&table.sql_name()]).await?;
    Ok(rows.iter().map(|row| (row.get(0), (row.get(1), row.get(2)))).collect())
}

async fn create(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    // Asked first because `IF NOT EXISTS` needs the right to create schemas even when there is nothing to create.
    let schema = quote(&table.namespace);
    if transaction.query_one("SELECT to_regnamespace($1) IS NULL", &[&schema]).await?.get(0) {
        transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
    }
    transaction.batch_execute(&sql::create(table)).await?;
    // Offsets left by a table that was dropped would make this one start in the middle.
    transaction.execute("DELETE FROM tidemark.offsets WHERE table_name = $1", &[&table.to_string()]).await?;
    Ok(())
}

/// The clauses of an `ALTER TABLE`.
fn alterations(table: &Table, found: &Found) -> Result<Vec<String>, PostgresError> {
    let mut clauses = Vec::new();
    for column in table.stored_columns() {
        let (name, wanted) = (quote(&column.name), sql::type_name(column.ty));
        match found.get(&column.name) {
            None if !column.required => clauses.push(format!("ADD {name} {wanted}")),
            Some((ty, is_required)) if *ty == wanted || narrower(ty).is_some_and(|old| grows(old, column.ty)) => {
                clauses.extend((*ty != wanted).then(|| format!("ALTER {name} TYPE {wanted}")));
                let is_relaxed = *is_required && !column.required && !table.key.contains(&column.name);
                clauses.extend(is_relaxed.then(|| format!("ALTER {name} DROP NOT NULL")));
            }
            _ => return Err(mismatch(table, column)),
        }
    }
    Ok(clauses)
}

/// The type that Postgres spells so, if it is one that can be widened.
fn narrower(spelled: &str) -> Option<Type> {
    spelled.replace("numeric", "decimal").replace("bigint", "int").parse().ok()
}

fn mismatch(table: &Table, column: Column) -> PostgresError {
    PostgresError::Mismatch { table: table.to_string(), column: column.name, ty: sql::type_name(column.ty) }
}
