//! Creating a table, and keeping its columns in line with the pipeline file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_schema::{Table, grows, quote};
use tidemark_types::{Column, Type};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Transaction};

use crate::{PostgresError, bookkeeping, ownership, sql};

/// While a change waits for its lock, every reader of the table waits behind it. Autovacuum gives way after a second.
const LOCK_TIMEOUT: &str = "2s";
const PAUSE_FOR_READERS: Duration = Duration::from_secs(3);

/// By name: the type as Postgres spells it, and whether it is `NOT NULL`.
type Found = BTreeMap<String, (String, bool)>;

/// Creates the table if it is not there, and adds and widens columns if it is.
pub async fn prepare(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    let transaction = begin_change(client, table).await?;
    create_or_alter(&transaction, table).await?;
    Ok(transaction.commit().await?)
}

/// For a window that has been changed: leaves an empty table. The old one, with its grants and the views on it, stays if
/// it has the same key and no column that the new one cannot use.
pub async fn replace(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    // The window's other tables may be empty by now, so giving up would be worse than waiting.
    loop {
        match stage_replacement(client, table).await {
            Ok(transaction) => return Ok(transaction.commit().await?),
            Err(busy @ PostgresError::Busy(_)) => tracing::warn!("{busy}"),
            Err(error) => return Err(error),
        }
        tokio::time::sleep(PAUSE_FOR_READERS).await;
    }
}

/// Fails where [`replace`] would, and changes nothing. Only the server knows all that depends on a table, so it is tried.
pub async fn check_replaceable(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    Ok(stage_replacement(client, table).await?.rollback().await?)
}

/// A transaction in which nobody else of ours changes the table. Its schema is there.
pub(crate) async fn begin_change<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    bookkeeping::prepare(client).await?;
    let transaction = ownership::schema_change(client).await?;
    // Asked first because `IF NOT EXISTS` needs the right to create schemas even when there is nothing to create.
    let schema = quote(&table.namespace);
    if transaction.query_one("SELECT to_regnamespace($1) IS NULL", &[&schema]).await?.get(0) {
        transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
    }
    transaction.commit().await?;
    ownership::in_turn(client, &format!("schema/{table}")).await
}

async fn create_or_alter(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    let found = columns(transaction, table).await?;
    if found.is_empty() {
        create(transaction, table).await?;
    } else {
        alter(transaction, table, alterations(table, &found)?).await?;
    }
    if table.version_column().is_some() {
        transaction.batch_execute(&sql::create_staging(table)).await?;
    }
    Ok(())
}

async fn stage_replacement<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    let transaction = begin_change(client, table).await?;
    let name = table.sql_name();
    let keys =
        "SELECT attname::text FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY(conkey)
                WHERE conrelid = to_regclass($1) AND contype IN ('p', 'u')";
    let key: BTreeSet<String> = transaction.query(keys, &[&name]).await?.iter().map(|row| row.get(0)).collect();
    let (found, wanted) = (columns(&transaction, table).await?, table.stored_columns());
    let can_stay = key == table.key.iter().cloned().collect()
        && found.keys().all(|name| wanted.iter().any(|column| column.name == *name))
        && table.key_columns().iter().all(|key| found.get(&key.name).is_some_and(|(_, it)| *it == key.required))
        && alterations(table, &found).is_ok();
    if can_stay && !found.is_empty() {
        // A sink that came between the deletion and the change of columns would deadlock with us.
        change(&transaction, table, &format!("LOCK TABLE {name} IN EXCLUSIVE MODE")).await?;
        alter(&transaction, table, Vec::new()).await?;
        crate::table::empty(&transaction, table).await?;
    } else {
        change(&transaction, table, &format!("DROP TABLE IF EXISTS {name}")).await?;
    }
    create_or_alter(&transaction, table).await?;
    Ok(transaction)
}

/// Applies the clauses of an `ALTER TABLE`, and gives the table a replica identity if a publication needs one.
async fn alter(transaction: &Transaction<'_>, table: &Table, mut clauses: Vec<String>) -> Result<(), PostgresError> {
    let lacks_identity = "SELECT relreplident = 'd'
                             AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
                             AND EXISTS (SELECT FROM pg_publication_tables WHERE (schemaname, tablename) = (nspname, relname))
                          FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = to_regclass($1)";
    if transaction.query_one(lacks_identity, &[&table.sql_name()]).await?.get(0) {
        clauses.push(sql::WHOLE_ROW_IDENTITY.to_owned());
    }
    if clauses.is_empty() {
        return Ok(());
    }
    change(transaction, table, &format!("ALTER TABLE {} {}", table.sql_name(), clauses.join(", "))).await
}

/// Runs a statement that needs the table to itself.
async fn change(transaction: &Transaction<'_>, table: &Table, statement: &str) -> Result<(), PostgresError> {
    let bounded = format!("SET LOCAL lock_timeout = '{LOCK_TIMEOUT}'; {statement}; SET LOCAL lock_timeout TO DEFAULT");
    let Err(error) = transaction.batch_execute(&bounded).await else { return Ok(()) };
    let table = table.to_string();
    let dependents = error.as_db_error().and_then(|refusal| refusal.detail()).map(|detail| detail.replace('\n', "; "));
    Err(match (error.code(), dependents) {
        (Some(&SqlState::LOCK_NOT_AVAILABLE), _) => PostgresError::Busy(table),
        (Some(&SqlState::DEPENDENT_OBJECTS_STILL_EXIST | &SqlState::FEATURE_NOT_SUPPORTED), Some(dependents)) => {
            PostgresError::Dependents { table, dependents }
        }
        _ => error.into(),
    })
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
    // Before the rows go, since a published table needs its replica identity for that.
    alter(transaction, table, Vec::new()).await?;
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
    alter(transaction, table, clauses).await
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
