//! Takes a zip file and gives its members as streams. No member is ever written out under its name, so a name cannot
//! lead to another path.

use std::io;

use globset::GlobMatcher;
use zip::ZipArchive;

use super::{Stream, pipe};
use crate::text::excerpt;
use crate::{Input, Limits, Refusal};

const FORMAT: &str = "zip file";
const MAX_NAMES_IN_MESSAGE: usize = 50;
const NON_DATA_NAMES: [&str; 6] = ["readme", "license", "licence", "copying", "thumbs.db", "desktop.ini"];

#[derive(Clone)]
pub(super) struct Archive(ZipArchive<Input>);

impl Archive {
    pub fn new(file: Input) -> io::Result<Self> {
        pipe::run_guarded(FORMAT, || Ok(Self(ZipArchive::new(file)?)))
    }

    /// Each file's index and name.
    pub fn files(&self) -> impl Iterator<Item = (usize, String)> + use<'_> {
        let name = |index| self.0.name_for_index(index)?.ok().map(|name| name.replace('\\', "/"));
        let entries = (0..self.0.len()).filter_map(move |index| Some((index, name(index)?)));
        entries.filter(|(_, name)| !name.ends_with('/'))
    }

    /// The files that match `wanted`. Without it, all files but those named like a README or a licence, unless they end
    /// in `sv` (CSV or TSV). Hidden and temporary files, which start with `.` or `~`, are always left out.
    pub fn data_files(&self, wanted: Option<&GlobMatcher>, limits: Limits) -> io::Result<Vec<(usize, String)>> {
        let is_wanted = |path: &str| {
            let name = path.rsplit('/').next().unwrap_or_default().to_lowercase();
            let is_non_data = || NON_DATA_NAMES.iter().any(|word| name.starts_with(word) && !name.ends_with("sv"));
            !name.starts_with(['.', '~'])
                && wanted.map_or_else(|| !is_non_data(), |glob| glob.is_match(path) || glob.is_match(&name))
        };
        let files: Vec<_> = self.files().filter(|(_, path)| is_wanted(path)).collect();
        if files.is_empty() && wanted.is_some() {
            let names = self.files().take(MAX_NAMES_IN_MESSAGE).map(|(_, name)| excerpt(name.as_bytes())).collect();
            return Err(Refusal::NoSuchPart { names, setting: "member" }.into());
        }
        let entries = || files.iter().filter_map(|(index, _)| self.0.by_index_data(*index).ok());
        if entries().any(|entry| entry.encrypted()) {
            return Err(Refusal::Unsupported { what: "an archive with a password", advice: "unpack it first" }.into());
        }
        let stated_bytes: u128 = entries().map(|entry| u128::from(entry.size())).sum();
        if stated_bytes > limits.unpacked_bytes.into() {
            return Err(Refusal::TooLarge { limit: limits.unpacked_bytes }.into());
        }
        Ok(files.into_iter().map(|(index, name)| (index, excerpt(name.as_bytes()))).collect())
    }

    pub fn open(&self, index: usize, limits: Limits) -> io::Result<Stream> {
        let mut archive = self.0.clone();
        pipe::spawn_decoder(FORMAT, limits, move |out| {
            io::copy(&mut archive.by_index(index)?, out)?;
            Ok(())
        })
    }
}
