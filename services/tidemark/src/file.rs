//! A file that is named on the command line.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tidemark_files::Input;

const STANDARD_INPUT: &str = "-";

pub fn check(path: &Path) -> Result<()> {
    if path != STANDARD_INPUT {
        let found = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!found.is_dir(), "{0} is a folder; name its files, as in {0}/*.csv", path.display());
    }
    Ok(())
}

/// Also returns its name, if it has one. What comes from a pipe is first copied into `scratch`.
pub fn open(path: &Path, scratch: &Path) -> Result<(Input, Option<String>)> {
    let name = path.file_name().filter(|_| path.is_file()).map(|name| name.to_string_lossy().into_owned());
    let input = match path {
        path if path == STANDARD_INPUT => Input::spool(io::stdin(), scratch),
        path if path.is_file() => File::open(path).and_then(Input::of_file),
        pipe => File::open(pipe).and_then(|pipe| Input::spool(pipe, scratch)),
    };
    Ok((input.with_context(|| format!("cannot read {}", path.display()))?, name))
}
