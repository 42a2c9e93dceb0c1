//! Commits a changed table definition to the log, keeping the rows or removing them.

use std::collections::BTreeMap;

use serde_json::json;

use crate::commit::Intent;
use crate::{Commit, LakeError, Writer};

impl Writer {
    /// Stores the definition of the writer's table in the log, and keeps the rows. Few readers cast a file's columns,
    /// so if a type has changed, the same commit replaces every file.
    pub(crate) async fn widen(&mut self, is_retyped: bool) -> Result<(), LakeError> {
        let mut copies = BTreeMap::new();
        // Writers that have not been restarted go on adding files.
        loop {
            let uncopied: Vec<_> =
                self.log.files().filter(|file| is_retyped && !copies.contains_key(&file.path)).cloned().collect();
            if uncopied.is_empty() {
                break;
            }
            for file in uncopied {
                let staged = self.copy(std::slice::from_ref(&file), Ok).await?;
                copies.insert(file.path.clone(), (staged, file));
            }
            self.log.refresh().await?;
        }
        let still_listed = copies.into_values().filter(|(_, file)| self.log.has_file(&file.path));
        let (add, remove): (Vec<_>, _) = still_listed.unzip();
        // `run` looks for its note in the latest commit.
        let commit = Commit {
            add: add.into_iter().flatten().collect(),
            remove,
            note: self.log.note().await?,
            ..Commit::default()
        };
        self.redefine(&commit, is_retyped).await
    }

    /// Stores the definition of the writer's table in the log, and removes all the rows.
    pub(crate) async fn replace(&mut self, commit: Commit) -> Result<(), LakeError> {
        let remove = self.log.files().cloned().collect();
        self.redefine(&Commit { remove, ..commit }, true).await
    }

    pub(crate) async fn redefine(&mut self, commit: &Commit, replaces_all: bool) -> Result<(), LakeError> {
        self.commit_as(commit, &Intent::Redefine { replaces_all }).await?;
        self.outline = json!(self.table.stored_schema()).to_string();
        Ok(())
    }
}
