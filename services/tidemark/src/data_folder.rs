//! Opens and sets up the data folder. A marker file in it says whether `run` or the services own it.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tidemark_delta::{Lake, QueryBudget};
use tidemark_models::Settings;

const MARKER_FILE: &str = "tidemark.json";
const FORMAT: u32 = 1;

/// Who writes to a data folder.
/// `run` numbers rows itself and the services use Kafka's offsets, so they cannot share tables.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Run,
    Services,
}

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
    owner: Owner,
    /// Set if the lake is not in the folder.
    lake: Option<PathBuf>,
}

pub struct DataFolder {
    pub path: PathBuf,
    marker: Marker,
}

impl DataFolder {
    /// Opens a folder that is already in use.
    pub fn open(path: &Path) -> Result<Self> {
        let text = match fs::read(path.join(MARKER_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "{} is not a Tidemark data folder; name with --data the one that `up` or `run` used",
                    path.display()
                )
            }
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let marker: Marker = serde_json::from_slice(&text)
            .with_context(|| format!("{} is damaged", path.join(MARKER_FILE).display()))?;
        ensure!(
            marker.format == FORMAT,
            "{} has format {}, which this Tidemark does not know; upgrade it",
            path.display(),
            marker.format
        );
        Ok(Self { path: path.to_owned(), marker })
    }

    /// Opens a folder for `owner`, setting it up if it is new. `lake` is the `--lake` flag: a new folder records it,
    /// and a folder in use must have recorded the same. Takes no lock.
    pub async fn claim(path: &Path, owner: Owner, lake: Option<&Path>) -> Result<Self> {
        let named_lake = lake.map(Lake::open).transpose()?;
        let lake = named_lake.as_ref().map(Lake::location);
        if !path.join(MARKER_FILE).exists() {
            // The marker records the lake's location permanently, so the location is tested before it is written.
            if let Some(lake) = &named_lake {
                lake.probe().await?;
            }
            let marker = serde_json::to_vec(&Marker { format: FORMAT, owner, lake: lake.clone() })?;
            create_once(&path.join(MARKER_FILE), &marker)
                .with_context(|| format!("cannot set up {}", path.display()))?;
        }
        let folder = Self::open(path)?;
        let name = path.display();
        match (folder.marker.owner, owner) {
            (Owner::Run, Owner::Services) => {
                bail!("{name} belongs to `tidemark run`; give the services another --data folder")
            }
            (Owner::Services, Owner::Run) => {
                bail!("{name} belongs to `tidemark up` and the services; give `run` another --data folder")
            }
            _ => {}
        }
        if let Some(named_lake) = named_lake {
            let recorded = folder.lake()?.to_string();
            ensure!(
                named_lake.to_string() == recorded,
                "the lake of {name} is {recorded}; leave out --lake, or choose another --data folder"
            );
        }
        Ok(folder)
    }

    pub fn open_if_used(path: &Path) -> Result<Option<Self>> {
        if !path.join(MARKER_FILE).exists() {
            return Ok(None);
        }
        Ok(Some(Self::open(path)?))
    }

    pub fn owner(&self) -> Owner {
        self.marker.owner
    }

    /// The settings for running models. `private_folder` is a folder that only this process uses.
    pub fn model_settings(&self, memory: usize, private_folder: &Path) -> Result<Settings> {
        let budget = query_budget(memory, private_folder.join("spill-models"), u64::MAX)?;
        let keeps_schedules = self.owner() == Owner::Services;
        Ok(Settings { lake: self.lake()?, budget, data_folder: self.path.clone(), keeps_schedules })
    }

    pub fn lake(&self) -> Result<Lake> {
        Ok(Lake::open(&self.marker.lake.clone().unwrap_or_else(|| self.path.join("lake")))?)
    }
}

/// A budget for SQL queries: `memory` bytes of memory, and `most_spilled` bytes on disk. Only this process may use
/// `spill_folder`, because this empties it of whatever a crash has left.
pub fn query_budget(memory: usize, spill_folder: PathBuf, most_spilled: u64) -> Result<QueryBudget> {
    let _ = fs::remove_dir_all(&spill_folder);
    fs::create_dir_all(&spill_folder).with_context(|| format!("cannot create {}", spill_folder.display()))?;
    Ok(QueryBudget { memory, spill_folder, most_spilled })
}

/// Replaces a file atomically. After a crash, the file is either the old one or the new one.
pub fn replace_durably(file: &Path, content: &[u8]) -> std::io::Result<()> {
    write_temporary(file, content)?.persist(file)?;
    // The folder is synced for the new name, and its parent in case the folder itself is new.
    file.ancestors().skip(1).take(2).try_for_each(|folder| fs::File::open(folder)?.sync_all())
}

/// Creates a file unless it exists. Of several processes that try at once, one wins, and none sees it half written.
pub fn create_once(file: &Path, content: &[u8]) -> std::io::Result<()> {
    match write_temporary(file, content)?.persist_noclobber(file) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

/// Writes and syncs a temporary file in the folder of `file`.
fn write_temporary(file: &Path, content: &[u8]) -> std::io::Result<tempfile::NamedTempFile> {
    let folder = file.parent().unwrap_or(file);
    fs::create_dir_all(folder)?;
    let mut temporary = tempfile::Builder::new().make_in(folder, |path| fs::File::create_new(path))?;
    temporary.write_all(content)?;
    temporary.as_file().sync_all()?;
    Ok(temporary)
}
