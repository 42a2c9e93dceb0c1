//! The files in a landing folder, which is where others drop files to be loaded, and which of those files are ready.

mod moving;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use moving::ArchivedFile;
use nix::fcntl::OFlag;
use tidemark_plan::Folder;
use tidemark_schema::Table;

const REASON_SUFFIX: &str = ".reason.txt";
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
/// How long a path that could not be read or moved is skipped.
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// A file's inode, size, mtime and ctime, which change whenever the file is written, replaced or moved. The `Debug`
/// form is the idempotency key of the file's load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp([i64; 6]);

pub struct LandingFolder<'a> {
    pub path: PathBuf,
    settings: &'a Folder,
    /// Each file's stamp, and since when the file has been unchanged.
    seen: BTreeMap<PathBuf, (Stamp, Instant)>,
    /// The files and subfolders that could not be read or moved.
    errors: BTreeMap<PathBuf, PathError>,
    /// The files that were loaded lately, oldest first.
    archived: VecDeque<ArchivedFile>,
}

struct PathError {
    message: String,
    /// The path's stamp at the time of the error.
    stamp: Stamp,
    since: Instant,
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

    /// Whether `path` is still the same file, and has become longer.
    fn has_grown(self, path: &Path) -> bool {
        let Self([inode, size, ..]) = self;
        let Ok(metadata) = path.symlink_metadata() else { return false };
        let Self([current_inode, current_size, ..]) = Self::of(&metadata);
        current_inode == inode && current_size > size
    }

    pub fn is_current_for(self, path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|file| Self::of(&file) == self)
    }
}

impl<'a> LandingFolder<'a> {
    pub fn open(data_folder: &Path, settings: &'a Folder) -> io::Result<Self> {
        let path = data_folder.join(&settings.path);
        fs::create_dir_all(&path)?;
        Ok(Self {
            path: path.canonicalize()?,
            settings,
            seen: BTreeMap::new(),
            errors: BTreeMap::new(),
            archived: VecDeque::new(),
        })
    }

    /// The files that have stayed unchanged for long enough and that nobody is writing, in the order of their names.
    pub fn scan_for_ready(&mut self) -> io::Result<Vec<(PathBuf, Stamp)>> {
        self.scan()?;
        let settled = self.seen.iter().filter(|(_, (_, since))| since.elapsed() >= self.settings.settle.duration());
        let mut ready: Vec<_> = settled.map(|(path, (stamp, _))| (path.clone(), *stamp)).collect();
        ready.retain(|(path, _)| !self.errors.contains_key(path));
        if !ready.is_empty() {
            let busy = open_for_writing(&self.path);
            ready.retain(|(path, _)| !busy.contains(path));
        }
        Ok(ready)
    }

    /// Whether the last scan found any file to take, now or later.
    pub fn has_files(&self) -> bool {
        !self.seen.is_empty()
    }

    /// Whether a file will be ready within a second, unless it changes.
    pub fn is_settling(&self) -> bool {
        let remaining = |since: &Instant| self.settings.settle.duration().checked_sub(since.elapsed());
        self.seen.values().any(|(_, since)| remaining(since).is_some_and(|remaining| remaining.as_secs() == 0))
    }

    /// Lists the files that match the glob, and notes since when each has been unchanged.
    pub fn scan(&mut self) -> io::Result<()> {
        let before = std::mem::take(&mut self.seen);
        let mut folders = vec![self.path.clone()];
        let output_folders = [&self.settings.archive, &self.settings.failed].map(|folder| self.path.join(folder));
        // Subfolders are entered only if the glob can match something in them.
        let descends = self.settings.glob.glob().glob().contains('/');
        self.errors.retain(|path, error| error.stamp.is_current_for(path) && error.since.elapsed() < RETRY_AFTER);
        while let Some(folder) = folders.pop() {
            let entries = match fs::read_dir(&folder) {
                Err(cause) if folder != self.path => {
                    self.record_error(&folder, "read", &cause);
                    continue;
                }
                entries => entries?,
            };
            for entry in entries.flatten().filter(|entry| !is_temporary(&entry.file_name().to_string_lossy())) {
                // A link is left alone: whoever may drop files must not get to read others through it.
                let Ok(metadata) = entry.metadata() else { continue };
                let path = entry.path();
                if metadata.is_dir() && descends && !output_folders.contains(&path) {
                    folders.push(path);
                } else if metadata.is_file() && self.settings.glob.is_match(self.relative(&path)) {
                    let stamp = Stamp::of(&metadata);
                    let unchanged = before.get(&path).filter(|(earlier, _)| *earlier == stamp);
                    self.seen.insert(path, unchanged.copied().unwrap_or((stamp, Instant::now())));
                }
            }
        }
        Ok(())
    }

    pub fn relative<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.path).unwrap_or(path)
    }

    /// Returns the folder's lock, or `None` if another copy of the service has it. Copies that share the folder take
    /// turns, so that files are loaded in their order.
    pub fn try_lock(&self, stream: &Table) -> io::Result<Option<File>> {
        let lock = no_follow_options().write(true).create(true).open(self.path.join(format!(".{stream}.lock")))?;
        // On a file system without locks, every copy goes ahead. A file is still loaded only once, because it is
        // recognised by its content, but the order of the files is not kept.
        let is_taken = matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
        Ok(if is_taken { None } else { Some(lock) })
    }

    /// Records an error. The path is skipped for a while, or until it changes, and holds up no other path.
    pub fn record_error(&mut self, path: &Path, action: &str, cause: &io::Error) {
        if let Ok(metadata) = path.symlink_metadata() {
            let message = format!("cannot {action} {}: {cause}", path.display());
            let error = PathError { message, stamp: Stamp::of(&metadata), since: Instant::now() };
            self.errors.insert(path.to_owned(), error);
        }
    }

    pub fn first_error(&self) -> Option<&str> {
        self.errors.values().next().map(|error| error.message.as_str())
    }
}

pub fn open(file: &Path) -> io::Result<File> {
    no_follow_options().read(true).open(file)
}

/// Options that neither follow a link nor wait on a pipe, should a file have become one.
fn no_follow_options() -> OpenOptions {
    File::options().custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits()).clone()
}

fn is_temporary(name: &str) -> bool {
    let name = name.to_lowercase();
    name.starts_with(['.', '~'])
        || name.ends_with(REASON_SUFFIX)
        || TEMPORARY_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// The files in `folder` that are open for writing, which catches a copy that has stalled. Linux shows this only for
/// processes of the same user on this machine.
fn open_for_writing(folder: &Path) -> HashSet<PathBuf> {
    let list = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let handles = list("/proc".into()).flat_map(|process| list(process.path().join("fd")));
    // A link under `/proc/PID/fd` has the owner's write bit if the file was opened for writing.
    let writers = handles.filter(|handle| handle.metadata().is_ok_and(|link| link.mode() & 0o200 != 0));
    writers.filter_map(|handle| fs::read_link(handle.path()).ok()).filter(|path| path.starts_with(folder)).collect()
}
