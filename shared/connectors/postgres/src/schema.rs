//! Takes a table's definition from the pipeline file, and creates or alters the Postgres table to match.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_schema::{Table, can_widen_on_recompute, quote};
use tidemark_types::{Column, Type};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Transaction};

use crate::{PostgresError, bookkeeping, ownership, sql};

/// While a change waits for its lock, every reader of the table waits behind it. Autovacuum gives way after a second.
const LOCK_TIMEOUT: &str = "2s";
/// The pause between two attempts at a change, in which the readers that have queued up get through.
const PAUSE_FOR_READERS: Duration = Duration::from_secs(3);

/// A column as Postgres has it.
struct ExistingColumn {
    /// The type, as Postgres spells it.
    ty: String,
    is_not_null: bool,
}

/// The columns of a Postgres table, by name. Empty if there is no such table.
type ExistingColumns = BTreeMap<String, ExistingColumn>;

/// Creates the table if it is not there, and adds and widens columns if it is.
pub async fn prepare(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    let transaction = begin_change(client, table).await?;
    create_or_alter(&transaction, table).await?;
    Ok(transaction.commit().await?)
}

/// Leaves an empty table for a window that has been changed. The old table, with its grants and the views on it, stays
/// if it has the same key and no column that the new definition cannot use.
pub async fn replace(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    // A busy table is waited for without limit. The rebuild may already have emptied the window's other tables, and
    // giving up would leave it half done.
    loop {
        match stage_replacement(client, table).await {
            Ok(transaction) => return Ok(transaction.commit().await?),
            Err(busy @ PostgresError::Busy(_)) => tracing::warn!("{busy}"),
            Err(error) => return Err(error),
        }
        tokio::time::sleep(PAUSE_FOR_READERS).await;
    }
}

/// Fails where [`replace`] would, and changes nothing. Only the server knows all that depends on a table, so the
/// replacement is tried and rolled back.
pub async fn check_replaceable(client: &mut Client, table: &Table) -> Result<(), PostgresError> {
    Ok(stage_replacement(client, table).await?.rollback().await?)
}

/// Creates the table's schema if need be, and begins a transaction in which no other Tidemark process changes the
/// table.
pub(crate) async fn begin_change<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    bookkeeping::prepare(client).await?;
    let transaction = ownership::begin_shared_schema_change(client).await?;
    // Asked first because `IF NOT EXISTS` needs the right to create schemas even when there is nothing to create.
    let schema = quote(&table.namespace);
    let is_absent: bool = transaction.query_one("SELECT to_regnamespace($1) IS NULL", &[&schema]).await?.get(0);
    if is_absent {
        transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
    }
    transaction.commit().await?;
    ownership::exclusive_transaction(client, &format!("schema/{table}")).await
}

async fn create_or_alter(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    let existing = existing_columns(transaction, table).await?;
    if existing.is_empty() {
        create(transaction, table).await?;
    } else {
        alter(transaction, table, alterations(table, &existing)?).await?;
    }
    // Such a table is written by upserts, which go through a temporary table of this session.
    if table.version_column().is_some() {
        transaction.batch_execute(&sql::create_staging(table)).await?;
    }
    Ok(())
}

/// Does all that [`replace`] does, and returns the transaction uncommitted.
async fn stage_replacement<'a>(client: &'a mut Client, table: &Table) -> Result<Transaction<'a>, PostgresError> {
    let transaction = begin_change(client, table).await?;
    let name = table.sql_name();
    let key_query =
        "SELECT attname::text FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY(conkey)
                WHERE conrelid = to_regclass($1) AND contype IN ('p', 'u')";
    let key: BTreeSet<String> = transaction.query(key_query, &[&name]).await?.iter().map(|row| row.get(0)).collect();
    let existing = existing_columns(&transaction, table).await?;
    let wanted = table.stored_columns();
    let has_same_key = key == table.key.iter().cloned().collect();
    let has_no_extra_column = existing.keys().all(|name| wanted.iter().any(|column| column.name == *name));
    let has_same_nullability =
        |key: &Column| existing.get(&key.name).is_some_and(|column| column.is_not_null == key.required);
    let can_stay = has_same_key
        && has_no_extra_column
        && table.key_columns().iter().all(has_same_nullability)
        && alterations(table, &existing).is_ok();
    if can_stay && !existing.is_empty() {
        // Locked first, because a sink that began to write after the deletion would wait for our rows, while our change
        // of columns waited for its lock on the table.
        execute_ddl(&transaction, table, &format!("LOCK TABLE {name} IN EXCLUSIVE MODE")).await?;
        // With no clauses, this only sets the replica identity, which a table in a publication needs for a `DELETE`.
        alter(&transaction, table, Vec::new()).await?;
        crate::table::empty(&transaction, table).await?;
    } else {
        execute_ddl(&transaction, table, &format!("DROP TABLE IF EXISTS {name}")).await?;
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
    execute_ddl(transaction, table, &format!("ALTER TABLE {} {}", table.sql_name(), clauses.join(", "))).await
}

/// Runs a statement that needs the table to itself.
async fn execute_ddl(transaction: &Transaction<'_>, table: &Table, statement: &str) -> Result<(), PostgresError> {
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

/// Returns whether the table was created.
pub(crate) async fn create_if_absent(transaction: &Transaction<'_>, table: &Table) -> Result<bool, PostgresError> {
    let is_absent = existing_columns(transaction, table).await?.is_empty();
    if is_absent {
        create(transaction, table).await?;
    }
    Ok(is_absent)
}

/// Empties a model's table, and gives it just the model's columns. The table stays, with its grants, indexes and views.
pub(crate) async fn empty_and_reshape(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    // With no clauses, this only sets the replica identity, which a table in a publication needs for a `DELETE`.
    alter(transaction, table, Vec::new()).await?;
    crate::table::empty(transaction, table).await?;
    let mut existing = existing_columns(transaction, table).await?;
    let mut clauses = Vec::new();
    for column in &table.columns {
        let name = quote(&column.name);
        let wanted = sql::type_name(column.ty);
        match existing.remove(&column.name) {
            None => clauses.push(format!("ADD {name} {wanted}")),
            Some(old) if old.ty != wanted => clauses.push(format!("ALTER {name} TYPE {wanted} USING NULL")),
            Some(_) => {}
        }
    }
    clauses.extend(existing.keys().map(|name| format!("DROP {}", quote(name))));
    alter(transaction, table, clauses).await
}

/// Keeps the columns as they are until the transaction ends, and fails if they are not the table's. A binary `COPY`
/// would put the bits of an integer into a column that has been widened to a float, and say nothing.
pub(crate) async fn lock_and_check_columns(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    transaction.batch_execute(&format!("LOCK TABLE {} IN ROW EXCLUSIVE MODE", table.sql_name())).await?;
    let existing = existing_columns(transaction, table).await?;
    for column in table.stored_columns() {
        let has_type = existing.get(&column.name).is_some_and(|stored| stored.ty == sql::type_name(column.ty));
        if !has_type {
            return Err(mismatch(table, column));
        }
    }
    Ok(())
}

async fn existing_columns(transaction: &Transaction<'_>, table: &Table) -> Result<ExistingColumns, PostgresError> {
    let describe = "SELECT attname::text, format_type(atttypid, atttypmod), attnotnull FROM pg_attribute
                    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped";
    let rows = transaction.query(describe, &[&table.sql_name()]).await?;
    Ok(rows.iter().map(|row| (row.get(0), ExistingColumn { ty: row.get(1), is_not_null: row.get(2) })).collect())
}

async fn create(transaction: &Transaction<'_>, table: &Table) -> Result<(), PostgresError> {
    transaction.batch_execute(&sql::create(table)).await?;
    // An earlier table of this name may have left its offsets, and the sink would then skip the rows before them.
    transaction.execute("DELETE FROM tidemark.offsets WHERE table_name = $1", &[&table.to_string()]).await?;
    Ok(())
}

/// Returns the clauses of an `ALTER TABLE` that add, widen and relax columns. Fails if any other change is needed.
fn alterations(table: &Table, existing: &ExistingColumns) -> Result<Vec<String>, PostgresError> {
    let mut clauses = Vec::new();
    for column in table.stored_columns() {
        let name = quote(&column.name);
        let wanted = sql::type_name(column.ty);
        match existing.get(&column.name) {
            None if !column.required => clauses.push(format!("ADD {name} {wanted}")),
            Some(old) if old.ty == wanted || can_widen(&old.ty, column.ty) => {
                if old.ty != wanted {
                    clauses.push(format!("ALTER {name} TYPE {wanted}"));
                }
                let is_relaxed = old.is_not_null && !column.required && !table.key.contains(&column.name);
                if is_relaxed {
                    clauses.push(format!("ALTER {name} DROP NOT NULL"));
                }
            }
            _ => return Err(mismatch(table, column)),
        }
    }
    Ok(clauses)
}

/// Whether a column whose type Postgres spells as `postgres_type` can be widened to `wanted`.
fn can_widen(postgres_type: &str, wanted: Type) -> bool {
    let our_name = postgres_type.replace("numeric", "decimal").replace("bigint", "int");
    our_name.parse::<Type>().is_ok_and(|old| can_widen_on_recompute(old, wanted))
}

fn mismatch(table: &Table, column: Column) -> PostgresError {
    PostgresError::Mismatch { table: table.to_string(), column: column.name, ty: sql::type_name(column.ty) }
}
