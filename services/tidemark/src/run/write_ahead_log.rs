//! The commit point of a stream with `lake: false`: one file, which is replaced whole.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tidemark_delta::StagedFile;
use tidemark_files::Load;
use tidemark_schema::Table;
use tidemark_state::Entry;

use super::windows::Change;
use crate::data_folder::replace_durably;

const FORMAT: u8 = 1;

/// The file holds three things in postcard: [`FORMAT`], this struct as JSON, and its `states`.
#[derive(Default, Serialize, Deserialize)]
pub struct WriteAheadLog {
    #[serde(skip)]
    path: PathBuf,
    /// The next row's `_offset`. Each step takes one too.
    pub next_offset: i64,
    /// The loads that a crash has cut short. Loading the same content again resumes where it stopped.
    pub unfinished: Vec<Load>,
    /// The last step, until it has been applied in full.
    pub step: Option<Step>,
    /// What that step changes in the state of each window, for each of its tasks.
    #[serde(skip)]
    pub states: BTreeMap<String, Vec<Vec<Entry>>>,
}

/// Part or all of a load.
#[derive(Serialize, Deserialize)]
pub struct Step {
    /// The log's `next_offset` before this step.
    pub from: i64,
    /// The load as it stands after this step.
    pub load: Load,
    pub rejects: Vec<StagedFile>,
    /// By window, a change for each of its tables.
    pub windows: BTreeMap<String, Vec<Change>>,
}

impl WriteAheadLog {
    pub fn path(stream: &Table, data: &Path) -> PathBuf {
        data.join("journals").join(stream.to_string())
    }

    pub fn open(stream: &Table, data: &Path) -> Result<Self> {
        let path = Self::path(stream, data);
        let stored = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self { path, ..Self::default() }),
            other => other.map_err(Into::into).and_then(|bytes| Self::decode(&bytes)),
        };
        let stored = stored.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path, ..stored })
    }

    pub fn save(&self) -> Result<()> {
        let bytes = postcard::to_stdvec(&(FORMAT, serde_json::to_string(self)?, &self.states))?;
        replace_durably(&self.path, &bytes).with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let (format, rest): (u8, _) = postcard::take_from_bytes(bytes)?;
        ensure!(format == FORMAT, "it has format {format}, which this Tidemark does not know; upgrade it");
        let (json, states): (&str, _) = postcard::from_bytes(rest)?;
        Ok(Self { states, ..serde_json::from_str(json)? })
    }
}
