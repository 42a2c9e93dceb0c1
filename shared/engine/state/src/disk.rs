//! Makes files and folders survive a power cut.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Makes a file's contents, or the names in a folder, durable.
pub(crate) fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Creates a folder and any missing ones above it, durably.
pub(crate) fn create_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing_count = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&folder)?;
    folder.ancestors().skip(1).take(missing_count).try_for_each(sync)
}
