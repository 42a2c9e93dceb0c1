//! `tidemark init`.

mod column;
mod example;
mod from_file;
mod summary;
mod words;
mod yaml;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::cli::InitArgs;

/// What is to be written, and what to try with it.
struct Scaffold {
    files: Vec<(PathBuf, Vec<u8>)>,
    next: String,
}

pub fn init(args: &InitArgs) -> Result<ExitCode> {
    let Scaffold { files, next } = match (&args.from, &args.example) {
        (Some(file), _) => from_file::scaffold(file, &args.folder, &args.limits.options(&std::env::temp_dir()))?,
        (None, example) => example::scaffold(example.as_deref().unwrap_or_default(), &args.folder)?,
    };
    write(&args.folder, &files)?;
    let names: Vec<_> = files.iter().map(|(name, _)| name.to_string_lossy()).collect();
    writeln!(std::io::stdout(), "Wrote {} in {}.\n{next}", names.join(", "), args.folder.display())?;
    Ok(ExitCode::SUCCESS)
}

/// All of the files or, if one is in the way, none.
fn write(folder: &Path, files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
    for path in files.iter().map(|(name, _)| folder.join(name)) {
        ensure!(path.symlink_metadata().is_err(), "{} exists; choose another folder, or remove it", path.display());
    }
    files.iter().try_for_each(|(name, content)| {
        let path = folder.join(name);
        let written = fs::create_dir_all(path.parent().unwrap_or(folder)).and_then(|()| fs::write(&path, content));
        written.with_context(|| format!("cannot write {}", path.display()))
    })
}
