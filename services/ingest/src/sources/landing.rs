//! The files in a landing folder: which are ready, and moving them away.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use nix::fcntl::OFlag;
use tidemark_pipeline::Folder;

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

    pub fn holds_for(self, path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|file| Self::of(&file) == self)
    }
}

impl<'a> Landing<'a> {
    pub fn open(data: &Path, settings: &'a Folder) -> io::Result<Self> {
        let path = data.join(&settings.path);
        fs::create_dir_all(&path)?;
        Ok(Self { path: path.canonicalize()?, settings, seen: BTreeMap::new() })
    }

    /// The files that have stayed unchanged for long enough and that nobody is writing, in the order of their names.
    pub fn ready(&mut self) -> io::Result<Vec<(PathBuf, Stamp)>> {
        let (before, mut folders) = (std::mem::take(&mut self.seen), vec![self.path.clone()]);
        let ours = [&self.settings.archive, &self.settings.failed].map(|folder| self.path.join(folder));
        let descends = self.settings.glob.glob().glob().contains('/');
        while let Some(folder) = folders.pop() {
            for entry in
                fs::read_dir(folder)?.flatten().filter(|entry| !is_temporary(&entry.file_name().to_string_lossy()))
            {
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
        if !ready.is_empty() {
            let busy = open_for_writing(&self.path);
            ready.retain(|(path, _)| !busy.contains(path));
        }
        Ok(ready)
    }

    pub fn relative<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.path).unwrap_or(path)
    }

    /// Moves a file into `folder`, under a name that is free there.
    pub fn put_away(&self, file: &Path, folder: &Path, reason: Option<&str>) -> io::Result<()> {
        let wanted = self.path.join(folder).join(self.relative(file));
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
        }
    }
}

/// Neither follows a link nor waits on a pipe, should the file have become one.
pub fn open(file: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits()).open(file)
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
