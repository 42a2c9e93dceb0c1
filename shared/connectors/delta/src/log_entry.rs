//! Takes a [`Commit`], and gives the entry of the Delta log that makes it.

use std::collections::HashMap;

use deltalake::DeltaTableError;
use deltalake::kernel::transaction::CommitData;
use deltalake::kernel::{Action, Add, Metadata, Remove, Transaction};
use deltalake::protocol::{DeltaOperation, SaveMode};
use serde_json::json;
use tidemark_schema::Table;
use tidemark_types::Timestamp;

use crate::commit::Intent;
use crate::data_file::TARGET_BYTES;
use crate::properties::{DROPS_PROPERTY, NOTE, SCHEMA_PROPERTY, delta_schema, history_properties};
use crate::{Commit, DataFile, LakeError, Log, StagedFile};

/// Builds the entry that follows the present version of `log`. `added` are the commit's files, already published.
pub(crate) fn log_entry(
    table: &Table,
    log: &Log,
    commit: &Commit,
    intent: &Intent,
    added: &[Add],
) -> Result<CommitData, LakeError> {
    let data_change = !matches!(intent, Intent::Compact);
    let mut actions = Vec::new();
    actions.extend(changed_metadata(table, log, intent)?.map(Action::Metadata));
    actions.extend(commit.remove.iter().map(|file| Action::Remove(remove_action(log, file, data_change))));
    actions.extend(added.iter().map(|add| Action::Add(Add { data_change, ..add.clone() })));

    let mode = if commit.remove.is_empty() { SaveMode::Append } else { SaveMode::Overwrite };
    let partition_by = Some(log.metadata.partition_columns().to_vec());
    let operation = match intent {
        Intent::Compact => DeltaOperation::Optimize { predicate: None, target_size: TARGET_BYTES },
        Intent::Drop { .. } => DeltaOperation::Delete { predicate: None },
        _ => DeltaOperation::Write { mode, partition_by, predicate: None },
    };
    let note = commit.note.iter().map(|note| (NOTE.to_owned(), note.clone())).collect();
    let app_transactions =
        commit.app_transactions.iter().map(|transaction| Transaction::new(&transaction.name, transaction.to)).collect();
    Ok(CommitData::new(actions, operation, note, app_transactions))
}

/// Builds the action that adds a staged file that has been published at `path`.
pub(crate) fn add_action(log: &Log, file: &StagedFile, path: String) -> Add {
    Add {
        path,
        partition_values: partition_values(log, &file.partition),
        size: file.bytes,
        modification_time: now_millis(),
        stats: Some(file.stats.clone()),
        ..Add::default()
    }
}

fn remove_action(log: &Log, file: &DataFile, data_change: bool) -> Remove {
    Remove {
        path: file.path.clone(),
        data_change,
        deletion_timestamp: Some(now_millis()),
        extended_file_metadata: Some(true),
        partition_values: Some(partition_values(log, &file.partition)),
        size: Some(file.bytes),
        ..Remove::default()
    }
}

/// Returns the log's metadata as the commit changes it. `None` if the commit leaves it alone.
fn changed_metadata(table: &Table, log: &Log, intent: &Intent) -> Result<Option<Metadata>, LakeError> {
    if matches!(intent, Intent::Write | Intent::Compact) {
        return Ok(None);
    }
    // `Metadata` has no setters, so it is edited as JSON.
    let mut metadata = json!(log.metadata);
    match intent {
        Intent::Drop { drops, .. } => metadata["configuration"][DROPS_PROPERTY] = json!(drops).to_string().into(),
        Intent::Redefine { .. } => {
            let partition_column = table.partitioning.as_ref().map(|partitioning| &partitioning.name);
            metadata["schemaString"] = json!(delta_schema(table)?).to_string().into();
            metadata["partitionColumns"] = json!(partition_column.as_slice());
            metadata["configuration"][SCHEMA_PROPERTY] = json!(table.stored_schema()).to_string().into();
        }
        // Only `Intent::ConfigureHistory` is left.
        _ => {
            for (key, value) in history_properties(table) {
                metadata["configuration"][key] = value.into();
            }
        }
    }
    Ok(Some(serde_json::from_value(metadata).map_err(DeltaTableError::from)?))
}

fn partition_values(log: &Log, value: &str) -> HashMap<String, Option<String>> {
    match log.partition_column() {
        Some(column) => HashMap::from([(column.to_owned(), Some(value.to_owned()))]),
        None => HashMap::new(),
    }
}

fn now_millis() -> i64 {
    Timestamp::now().micros() / 1000
}
