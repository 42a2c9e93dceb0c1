//! Moving files to the archive, or with a reason to the failed ones.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tracing::error;

use super::{Landing, REASON_SUFFIX, Stamp, open};

/// How many of the last loaded files are watched for growth.
const MAX_WATCHED: usize = 200;
/// Leaves room for a suffix within the 255 that a name may have.
const MAX_NAME_BYTES: usize = 200;

/// A writer that had only paused goes on in the file wherever it has been moved.
pub(super) struct Archived {
    path: PathBuf,
    /// Where it was dropped.
    origin: PathBuf,
    stamp: Stamp,
    load_id: String,
}

impl Landing<'_> {
    /// For a file that had `stamp` when it was loaded. Another that has taken its place stays.
    pub fn archive(&mut self, file: &Path, stamp: Stamp, load_id: String) -> io::Result<()> {
        let watched = |path| Archived { path, origin: file.to_owned(), stamp, load_id };
        if stamp.holds_for(file) {
            let path = self.put_away(file, file, &self.settings.archive, None)?;
            self.archived.push_back(watched(path));
        } else if stamp.has_grown(file) {
            self.archived.push_back(watched(file.to_owned()));
            self.recall_grown()?;
        }
        Ok(())
    }

    pub fn fail(&self, file: &Path, stamp: Stamp, reason: &str) -> io::Result<()> {
        if stamp.holds_for(file) {
            self.put_away(file, file, &self.settings.failed, Some(reason))?;
        }
        Ok(())
    }

    /// Fails the files that have grown since they were loaded: loading them again would double their first rows.
    pub fn recall_grown(&mut self) -> io::Result<()> {
        self.archived.drain(..self.archived.len().saturating_sub(MAX_WATCHED));
        while let Some(index) = self.archived.iter().position(|file| file.stamp.has_grown(&file.path))
            && let Some(Archived { path, origin, load_id, .. }) = self.archived.remove(index)
        {
            let reason = format!(
                "The file was still being written. Load {load_id} took its start, and the rest has not been loaded.\n\n\
                 Send the rest, and raise `settle` or have the writer rename the file once it is whole.\n"
            );
            error!("{} has grown since load {load_id} took it; it goes to the failed files", origin.display());
            self.put_away(&path, &origin, &self.settings.failed, Some(&reason))?;
        }
        Ok(())
    }

    /// Moves a file that was dropped at `origin` into `folder`, under a name that is free there.
    fn put_away(&self, file: &Path, origin: &Path, folder: &Path, reason: Option<&str>) -> io::Result<PathBuf> {
        let wanted = self.path.join(folder).join(self.relative(origin));
        if let Some(link) = wanted.ancestors().skip(1).find(|path| path.starts_with(&self.path) && path.is_symlink()) {
            return Err(io::Error::other(format!(
                "{} is a link; name its target in the pipeline file",
                link.display()
            )));
        }
        let name = wanted.file_name().unwrap_or_default().to_string_lossy();
        let name = &name[name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES))..];
        let (stem, extensions) = name.split_at(name.find('.').unwrap_or(name.len()));
        let names = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{stem} ({number}){extensions}")));
        let target = names
            .map(|name| wanted.with_file_name(name))
            .find(|path| path.symlink_metadata().is_err())
            .unwrap_or_default();
        fs::create_dir_all(target.parent().unwrap_or(&self.path))?;
        if let Some(reason) = reason {
            let path =
                target.with_file_name(format!("{}{REASON_SUFFIX}", target.file_name().unwrap_or_default().display()));
            // Removed first and then created anew, so that a link in its place is not written through.
            let _ = fs::remove_file(&path);
            io::Write::write_all(&mut File::create_new(path)?, reason.as_bytes())?;
        }
        match fs::rename(file, &target) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                let mut copy = File::create_new(&target)?;
                io::copy(&mut open(file)?, &mut copy).and_then(|_| copy.sync_all()).and_then(|()| fs::remove_file(file))
            }
            outcome => outcome,
        }?;
        Ok(target)
    }
}
