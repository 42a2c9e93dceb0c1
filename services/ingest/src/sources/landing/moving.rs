//! Moves a landing folder's files to the archive, or with a reason to the folder of failed files.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tracing::error;

use super::{LandingFolder, REASON_SUFFIX, Stamp, open};

/// How many of the last loaded files are watched for growth.
const MAX_WATCHED: usize = 200;
/// Leaves room for a suffix within the 255 bytes that a name may have.
const MAX_NAME_BYTES: usize = 200;

/// A loaded file that is watched for growth: a writer that had only paused keeps writing to it wherever it is moved.
pub(super) struct ArchivedFile {
    path: PathBuf,
    /// Where the file was dropped.
    origin: PathBuf,
    stamp: Stamp,
    load_id: String,
}

impl LandingFolder<'_> {
    /// Archives a file that had `stamp` when it was loaded. If it has grown since, it goes to the failed files instead.
    /// If it has changed in any other way, or been replaced, it stays in the folder to be loaded as a new file.
    pub fn archive(&mut self, file: &Path, stamp: Stamp, load_id: String) -> io::Result<()> {
        let watched = |path| ArchivedFile { path, origin: file.to_owned(), stamp, load_id };
        if stamp.is_current_for(file) {
            let path = self.move_into(file, file, &self.settings.archive, None)?;
            self.archived.push_back(watched(path));
        } else if stamp.has_grown(file) {
            self.archived.push_back(watched(file.to_owned()));
            self.fail_grown_files()?;
        }
        Ok(())
    }

    pub fn fail(&self, file: &Path, stamp: Stamp, reason: &str) -> io::Result<()> {
        if stamp.is_current_for(file) {
            self.move_into(file, file, &self.settings.failed, Some(reason))?;
        }
        Ok(())
    }

    /// Fails the files that have grown since they were loaded: loading them again would double their first rows.
    pub fn fail_grown_files(&mut self) -> io::Result<()> {
        self.archived.drain(..self.archived.len().saturating_sub(MAX_WATCHED));
        while let Some(index) = self.archived.iter().position(|file| file.stamp.has_grown(&file.path))
            && let Some(ArchivedFile { path, origin, load_id, .. }) = self.archived.remove(index)
        {
            let reason = format!(
                "The file was still being written. Load {load_id} took its start, and the rest has not been loaded.\n\n\
                 Send the rest, and raise `settle` or have the writer rename the file once it is whole.\n"
            );
            error!("{} has grown since load {load_id} took it; it goes to the failed files", origin.display());
            self.move_into(&path, &origin, &self.settings.failed, Some(&reason))?;
        }
        Ok(())
    }

    /// Moves `file` into `folder`, and returns its new path. That has the subfolders and name of `origin`, where the
    /// file was dropped, with a number if the name is taken: `a (2).csv`. `file` differs from `origin` only if it has
    /// been archived since. A `reason` is written to a file beside it.
    fn move_into(&self, file: &Path, origin: &Path, folder: &Path, reason: Option<&str>) -> io::Result<PathBuf> {
        let wanted = self.path.join(folder).join(self.relative(origin));
        // Whoever may drop files must not be able to redirect the move through a link.
        let link = wanted.ancestors().skip(1).find(|path| path.starts_with(&self.path) && path.is_symlink());
        if let Some(link) = link {
            return Err(io::Error::other(format!(
                "{} is a link; name its target in the pipeline file",
                link.display()
            )));
        }
        let name = wanted.file_name().unwrap_or_default().to_string_lossy();
        let name = &name[name.ceil_char_boundary(name.len().saturating_sub(MAX_NAME_BYTES))..];
        let (stem, extensions) = name.split_at(name.find('.').unwrap_or(name.len()));
        let numbered_names = (2..).map(|number| format!("{stem} ({number}){extensions}"));
        let names = [name.to_owned()].into_iter().chain(numbered_names);
        let target = names
            .map(|name| wanted.with_file_name(name))
            .find(|path| path.symlink_metadata().is_err())
            .unwrap_or_default();
        fs::create_dir_all(target.parent().unwrap_or(&self.path))?;
        if let Some(reason) = reason {
            let target_name = target.file_name().unwrap_or_default();
            let path = target.with_file_name(format!("{}{REASON_SUFFIX}", target_name.display()));
            // Removed first and then created anew, so that a link in its place is not written through.
            let _ = fs::remove_file(&path);
            io::Write::write_all(&mut File::create_new(path)?, reason.as_bytes())?;
        }
        match fs::rename(file, &target) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                let mut copy = File::create_new(&target)?;
                io::copy(&mut open(file)?, &mut copy)?;
                copy.sync_all()?;
                fs::remove_file(file)?;
            }
            outcome => outcome?,
        }
        Ok(target)
    }
}
