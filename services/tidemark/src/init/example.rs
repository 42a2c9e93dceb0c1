//! Takes the name of a built-in example, and gives its files, adapted for use outside the repository.

use std::path::Path;

use anyhow::{Context, Result};
use include_dir::File;

use super::Scaffold;
use crate::examples::EXAMPLES;
use crate::text::shell_word;

pub(super) fn scaffold(name: &str, folder: &Path) -> Result<Scaffold> {
    let example = EXAMPLES.get_dir(name).with_context(|| format!("there is no example `{name}`"))?;
    let folder = shell_word(folder);
    let adapt = |file: &File<'_>| {
        let text = file.contents_utf8().unwrap_or_default();
        let content = match file.path().extension().and_then(|extension| extension.to_str()) {
            Some("md") => text.replace(&format!("examples/{name}"), &folder).into(),
            // The line that points editors to the JSON Schema has a path that holds only in the repository.
            Some("yaml") => {
                text.split_inclusive('\n').filter(|line| !line.contains("$schema=")).collect::<String>().into()
            }
            _ => file.contents().to_vec(),
        };
        (file.path().iter().skip(1).collect(), content)
    };
    let next_steps = format!("Start it with `tidemark up {folder}`; its README.md says what to try.");
    Ok(Scaffold { files: example.files().map(adapt).collect(), next_steps })
}
