//! The files in a landing folder, and which of them are ready.

mod moving;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use moving::Archived;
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
const RETRY_AFTER: Duration = Duration::from_secs(60);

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
        self.scan()?;
        let settled = self.seen.iter().filter(|(_, (_, since))| since.elapsed() >= self.settings.settle.duration());
        let mut ready: Vec<_> = settled.map(|(path, (stamp, _))| (path.clone(), *stamp)).collect();
        ready.retain(|(path, _)| !self.troubles.contains_key(path));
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
        let left = |since: &Instant| self.settings.settle.duration().checked_sub(since.elapsed());
        self.seen.values().any(|(_, since)| left(since).is_some_and(|left| left.as_secs() == 0))
    }

    pub fn scan(&mut self) -> io::Result<()> {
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
        Ok(())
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
