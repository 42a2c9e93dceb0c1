//! The files in a landing folder: which are ready, and moving them away.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use tidemark_pipeline::{Folder, Table};
use tracing::error;

pub const REASON_SUFFIX: &str = ".reason.txt";
const TEMPORARY_ENDINGS: [&str; 17] = [
    "~",
    "#",
    ".tmp",
    ".temp",
    ".part",
    ".partial",
    ".filepart",
    ".crdownload",
    ".download",
    ".swp",
    ".lock",
    ".crc",
    "._copying_",
    "_success",
    "_temporary",
    "thumbs.db",
    "desktop.ini",
];
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// How many of the last loaded files are watched for growth.
const MAX_WATCHED: usize = 200;
/// Leaves room for a suffix within the 255 that a name may have.
const MAX_NAME_BYTES: usize = 200;

/// Changes whenever a file is written, replaced or moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp([i64; 6]);

pub struct Landing<'a> {
    pub path: PathBuf,
    settings: &'a Folder,
    /// Each file, and since when it has been as it is.
    seen: BTreeMap<PathBuf, (Stamp, Instant)>,
    /// What is wrong with a file or a subfolder, how it was then, and since when.
    troubles: BTreeMap<PathBuf, (String, Stamp, Instant)>,
    /// The files that were loaded lately, oldest first.
    archived: VecDeque<Archived>,
}

/// A writer that had only paused goes on in the file wherever it has been moved.
struct Archived {
    path: PathBuf,
    /// Where it was dropped.
    origin: PathBuf,
    stamp: Stamp,
    load_id: String,
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self([
            file.ino().cast_signed(),
            file.len().cast_signed(),
            file.mtime(),
            file.mtime_nsec(),
            file.ctime(),
            file.ctime_nsec(),
        ])
    }

    fn has_grown(self, path: &Path) -> bool {
        let Self([inode, size, ..]) = self;
        path.symlink_metadata()
            .is_ok_and(|file| matches!(Self::of(&file).0, [same, now, ..] if same == inode && now > size))
    }

    pub fn holds_for(self, path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|file| Self::of(&file) == self)
    }
}

impl<'a> Landing<'a> {
    pub fn open(data: &Path, settings: &'a Folder) -> io::Result<Self> {
        let path = data.join(&settings.path);
        fs::create_dir_all(&path)?;
        let (seen, troubles, archived) = Default::default();
        Ok(Self { path: path.canonicalize()?, settings, seen, troubles, archived })
    }

    /// The files that have stayed unchanged for long enough and that nobody is writing, in the order of their names.
    pub fn ready(&mut self) -> io::Result<Vec<(PathBuf, Stamp)>> {
        let (before, mut folders) = (std::mem::take(&mut self.seen), vec![self.path.clone()]);
        let ours = [&self.settings.archive, &self.settings.failed].map(|folder| self.path.join(folder));
        let descends = self.settings.glob.glob().glob().contains('/');
        self.troubles.retain(|path, (_, stamp, since)| stamp.holds_for(path) && since.elapsed() < RETRY_AFTER);
        while let Some(folder) = folders.pop() {
            let entries = match fs::read_dir(&folder) {
                Err(cause) if folder != self.path => {
                    self.note_trouble(&folder, "read", &cause);
                    continue;
                }
                entries => entries?,
            };
            for entry in entries.flatten().filter(|entry| !is_temporary(&entry.file_name().to_string_lossy())) {
                // A link is left alone: whoever may drop files must not get to read others through it.
                let (path, Ok(found)) = (entry.path(), entry.metadata()) else { continue };
                if found.is_dir() && descends && !ours.contains(&path) {
                    folders.push(path);
                } else if found.is_file() && self.settings.glob.is_match(self.relative(&path)) {
                    let unchanged = before.get(&path).filter(|(stamp, _)| *stamp == Stamp::of(&found));
                    self.seen.insert(path, unchanged.copied().unwrap_or((Stamp::of(&found), Instant::now())));
                }
            }
        }
        let settled = self.seen.iter().filter(|(_, (_, since))| since.elapsed() >= self.settings.settle.duration());
        let mut ready: Vec<_> = settled.map(|(path, (stamp, _))| (path.clone(), *stamp)).collect();
        ready.retain(|(path, _)| !self.troubles.contains_key(path));
        if !ready.is_empty() {
            let busy = open_for_writing(&self.path);
            ready.retain(|(path, _)| !busy.contains(path));
        }
        Ok(ready)
    }

    pub fn relative<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.path).unwrap_or(path)
    }

    /// Copies of the service that share the folder take turns, so that files are loaded in their order.
    pub fn take_turn(&self, stream: &Table) -> io::Result<Option<File>> {
        let lock = unfollowing().write(true).create(true).open(self.path.join(format!(".{stream}.lock")))?;
        // On a file system without locks, knowing files by their content is what remains.
        Ok((!matches!(lock.try_lock(), Err(TryLockError::WouldBlock))).then_some(lock))
    }

    /// The path is left alone for a while, or until it changes, and holds up no other.
    pub fn note_trouble(&mut self, path: &Path, doing: &str, cause: &io::Error) {
        if let Ok(found) = path.symlink_metadata() {
            let why = format!("cannot {doing} {}: {cause}", path.display());
            self.troubles.insert(path.to_owned(), (why, Stamp::of(&found), Instant::now()));
        }
    }

    pub fn trouble(&self) -> Option<&str> {
        self.troubles.values().next().map(|(why, ..)| why.as_str())
    }

    /// For a file that had `stamp` when it was loaded. Another that has taken its place stays.
    pub fn archive(&mut self, file: &Path, stamp: Stamp, load_id: String) -> io::Result<()> {
        let origin = file.to_owned();
        let path = match () {
            () if stamp.holds_for(file) => self.put_away(file, &origin, &self.settings.archive, None)?,
            () if stamp.has_grown(file) => origin.clone(),
            () => return Ok(()),
        };
        self.archived.push_back(Archived { path, origin, stamp, load_id });
        self.recall_grown()
    }

    pub fn fail(&self, file: &Path, stamp: Stamp, reason: &str) -> io::Result<()> {
        stamp
            .holds_for(file)
            .then(|| self.put_away(file, file, &self.settings.failed, Some(reason)))
            .transpose()
            .map(drop)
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

pub fn open(file: &Path) -> io::Result<File> {
    unfollowing().read(true).open(file)
}

/// Neither follows a link nor waits on a pipe, should a file have become one.
fn unfollowing() -> OpenOptions {
    File::options().custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits()).clone()
}

fn is_temporary(name: &str) -> bool {
    let name = name.to_lowercase();
    name.starts_with(['.', '~'])
        || name.ends_with(REASON_SUFFIX)
        || TEMPORARY_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// As far as Linux shows it, which is for processes of the same user on this machine. It catches a copy that has stalled.
fn open_for_writing(folder: &Path) -> HashSet<PathBuf> {
    let list = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let handles = list("/proc".into()).flat_map(|process| list(process.path().join("fd")));
    let writers = handles.filter(|handle| handle.metadata().is_ok_and(|link| link.mode() & 0o200 != 0));
    writers.filter_map(|handle| fs::read_link(handle.path()).ok()).filter(|path| path.starts_with(folder)).collect()
}
