//! Commits a changed table definition to the log, keeping the rows or removing them.

use std::collections::BTreeMap;

use serde_json::json;

use crate::commit::Intent;
use crate::{Commit, LakeError, Writer};

impl Writer {
    /// Stores the definition of the writer's table in the log, and keeps the rows. `is_retyped` says that a column's
    /// type has changed. The same commit then replaces every file by a copy in the new types, because few engines can
    /// read a file whose types differ from the table's.
    pub(crate) async fn widen(&mut self, is_retyped: bool) -> Result<(), LakeError> {
        // By the path of each original file: its staged copy, and the file itself.
        let mut copies = BTreeMap::new();
        // Writers that have not been restarted go on adding files, so copying repeats until it has caught up.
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
        // `Log::note` reads only our latest commit, so this one repeats the note, which `tidemark run` needs.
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
        let replaces_all = true;
        self.redefine(&Commit { remove, ..commit }, replaces_all).await
    }

    /// Makes `commit`, and stores the definition of the writer's table with it. With `replaces_all`, the commit fails
    /// unless it removes every file that the table has.
    pub(crate) async fn redefine(&mut self, commit: &Commit, replaces_all: bool) -> Result<(), LakeError> {
        self.commit_as(commit, &Intent::Redefine { replaces_all }).await?;
        self.expected_schema = json!(self.table.stored_schema()).to_string();
        Ok(())
    }
}
