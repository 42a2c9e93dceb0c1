//! `tidemark init`: writes a new pipeline into a folder, from an example or from a data file.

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

/// The files to write, and the text that tells the user what to try next.
struct Scaffold {
    files: Vec<(PathBuf, Vec<u8>)>,
    next_steps: String,
}

pub fn init(args: &InitArgs) -> Result<ExitCode> {
    let Scaffold { files, next_steps } = match (&args.from, &args.example) {
        (Some(file), _) => from_file::scaffold(file, &args.folder, &args.limits.options(&std::env::temp_dir()))?,
        (None, example) => example::scaffold(example.as_deref().unwrap_or_default(), &args.folder)?,
    };
    write(&args.folder, &files)?;
    let names: Vec<_> = files.iter().map(|(name, _)| name.to_string_lossy()).collect();
    writeln!(std::io::stdout(), "Wrote {} in {}.\n{next_steps}", names.join(", "), args.folder.display())?;
    Ok(ExitCode::SUCCESS)
}

/// Writes all of the files or, if one of them exists already, none.
fn write(folder: &Path, files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
    for path in files.iter().map(|(name, _)| folder.join(name)) {
        ensure!(path.symlink_metadata().is_err(), "{} exists; choose another folder, or remove it", path.display());
    }
    for (name, content) in files {
        let path = folder.join(name);
        let cannot_write = || format!("cannot write {}", path.display());
        fs::create_dir_all(path.parent().unwrap_or(folder)).with_context(cannot_write)?;
        fs::write(&path, content).with_context(cannot_write)?;
    }
    Ok(())
}
