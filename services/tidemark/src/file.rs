//! Opens a path from the command line (a file, a pipe, or `-` for standard input) as an [`Input`].

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tidemark_files::Input;

const STANDARD_INPUT: &str = "-";

/// Fails if the path is missing or is a folder.
pub fn check(path: &Path) -> Result<()> {
    if path != STANDARD_INPUT {
        let metadata = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!metadata.is_dir(), "{0} is a folder; name its files, as in {0}/*.csv", path.display());
    }
    Ok(())
}

/// Returns the input and, for a regular file, its name. What comes from a pipe is first copied into `scratch`.
pub fn open(path: &Path, scratch: &Path) -> Result<(Input, Option<String>)> {
    let name = match path.file_name() {
        Some(name) if path.is_file() => Some(name.to_string_lossy().into_owned()),
        _ => None,
    };
    let input = match path {
        path if path == STANDARD_INPUT => Input::spool(io::stdin(), scratch),
        path if path.is_file() => File::open(path).and_then(Input::of_file),
        pipe => File::open(pipe).and_then(|pipe| Input::spool(pipe, scratch)),
    };
    Ok((input.with_context(|| format!("cannot read {}", path.display()))?, name))
}
