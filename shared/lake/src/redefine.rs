//! Giving a table other columns.

use std::collections::BTreeMap;

use arrow::compute::concat_batches;
use deltalake::DeltaTableError;
use deltalake::kernel::engine::arrow_conversion::TryIntoKernel;
use deltalake::kernel::{Metadata, StructType};
use serde_json::json;
use tidemark_pipeline::Table;
use tidemark_values::arrow_schema;

use crate::lake::OUTLINE_PROPERTY;
use crate::{Commit, LakeError, Writer, layout};

pub(crate) fn delta_schema(table: &Table) -> Result<StructType, LakeError> {
    Ok(arrow_schema(&table.stored_columns()).as_ref().try_into_kernel()?)
}

impl Writer {
    /// Makes the table's log say what the writer's table does, and keeps the rows. Few readers cast a file's columns,
    /// so where a type has changed, the same commit replaces every file.
    pub(crate) async fn widen(&mut self, is_retyped: bool) -> Result<(), LakeError> {
        let mut copies = BTreeMap::new();
        // Writers that have not been restarted go on adding files.
        loop {
            let left: Vec<_> =
                self.log.files().filter(|file| is_retyped && !copies.contains_key(&file.path)).cloned().collect();
            if left.is_empty() {
                break;
            }
            for file in left {
                let rows = concat_batches(&self.table.schema(), &self.read(&file).await?)?;
                let staged = self.put(&rows, file.partition.clone(), layout::origin_of(&file.path)).await?;
                copies.insert(file.path.clone(), (staged, file));
            }
            self.log.refresh().await?;
        }
        let (add, remove) = copies.into_values().filter(|(_, file)| self.log.has_file(&file.path)).unzip();
        // `run` looks for its note in the latest commit.
        let commit = Commit { add, remove, note: self.log.note().await?, ..Commit::default() };
        self.redefine(&commit, is_retyped).await
    }

    /// The same without the rows.
    pub(crate) async fn replace(&mut self, commit: Commit) -> Result<(), LakeError> {
        self.redefine(&Commit { remove: self.log.files().cloned().collect(), ..commit }, true).await
    }

    async fn redefine(&mut self, commit: &Commit, replaces_all: bool) -> Result<(), LakeError> {
        let outline = json!(self.table.outline()).to_string();
        let mut metadata = json!(self.log.metadata);
        metadata["schemaString"] = json!(delta_schema(&self.table)?).to_string().into();
        metadata["partitionColumns"] = json!(Vec::from_iter(self.table.partitioning.as_ref().map(|it| &it.name)));
        metadata["configuration"][OUTLINE_PROPERTY] = outline.clone().into();
        let metadata: Metadata = serde_json::from_value(metadata).map_err(DeltaTableError::from)?;
        self.redefinition = Some(Redefinition { metadata, replaces_all });
        self.commit(commit).await?;
        (self.redefinition, self.outline) = (None, outline);
        Ok(())
    }

    /// What keeps a commit from happening, as far as the table's definition goes.
    pub(crate) fn definition_conflict(&self, commit: &Commit) -> Option<String> {
        let replaces_all = self.redefinition.as_ref().is_some_and(|it| it.replaces_all);
        if self.log.property(OUTLINE_PROPERTY) != Some(&self.outline) {
            return Some("its columns were changed".to_owned());
        }
        (replaces_all && self.log.files().count() != commit.remove.len()).then(|| "files were added".to_owned())
    }
}

/// Goes into the log with the next commit.
pub(crate) struct Redefinition {
    pub metadata: Metadata,
    replaces_all: bool,
}
