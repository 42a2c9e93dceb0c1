//! `tidemark keys`: adds, lists and removes the API keys in a key file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use tidemark_access::{Key, KeyFile};

use crate::cli::{KeysAction, KeysArgs};

pub fn keys(KeysArgs { action, file }: KeysArgs) -> Result<ExitCode> {
    let mut out = io::stdout().lock();
    let path = file.display();
    match action {
        KeysAction::Add { name, rights } => {
            let (key, secret) = Key::generate(&name, rights).map_err(|reason| anyhow!(reason))?;
            let may_create = true;
            edit(&file, may_create, |text| {
                let is_new = KeyFile::without(text, &name).is_none();
                ensure!(
                    is_new,
                    "{path} already has a key `{name}`; to rotate it, add one with another name, then remove it"
                );
                let line_break = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
                Ok(format!("{text}{line_break}{key}\n"))
            })?;
            writeln!(out, "{secret}")?;
            eprintln!("Added `{name}` to {path}. Only its hash is stored, so keep the key above.");
        }
        KeysAction::Remove { name } => {
            let may_create = false;
            edit(&file, may_create, |text| {
                KeyFile::without(text, &name).with_context(|| format!("{path} has no key `{name}`"))
            })?;
            eprintln!("Removed `{name}` from {path}.");
        }
        KeysAction::List => {
            let text =
                fs::read_to_string(&file).with_context(|| format!("cannot read {path}; name the file with --keys"))?;
            let KeyFile { keys, mistakes } = KeyFile::parse(&text);
            let width = keys.iter().map(|key| key.name.len()).max().unwrap_or_default();
            for Key { name, grants, .. } in keys {
                let grants: Vec<_> = grants.iter().map(ToString::to_string).collect();
                writeln!(out, "{name:width$}  {}", grants.join(" "))?;
            }
            mistakes.iter().for_each(|mistake| eprintln!("error: {path}, {mistake}"));
            return Ok(crate::exit_code(mistakes.is_empty()));
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Rewrites the key file in place, under a lock. A new file would lose its owner and mode, and a container that has
/// the old file mounted would never see it.
fn edit(path: &Path, may_create: bool, change: impl FnOnce(&str) -> Result<String>) -> Result<()> {
    let cannot_change = || format!("cannot change {}; name the file with --keys", path.display());
    let file = File::options().read(true).write(true).create(may_create).truncate(false).mode(0o640).open(path);
    let file = file.with_context(cannot_change)?;
    file.lock().with_context(cannot_change)?;
    let text = change(&io::read_to_string(&file).with_context(cannot_change)?)?;
    file.write_all_at(text.as_bytes(), 0).with_context(cannot_change)?;
    file.set_len(text.len() as u64).with_context(cannot_change)?;
    file.sync_all().with_context(cannot_change)
}
