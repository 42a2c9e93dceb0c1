//! The processes that run in a data folder. Each holds a lock on a folder of its own, such as `instances/ingest-0`. The
//! folder gives the process an identity that survives a restart, and the lock tells others whether it is still running.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tidemark_kafka::Member;

use crate::cli::KafkaSecurity;
use crate::data_folder::{DataFolder, create_once};

const INFO_FILE: &str = "card.json";
/// The process that takes this lock gets the folder. Others must not test it to see who is alive: a test holds the lock
/// for a moment, and a process that started just then would skip its folder and get another identity.
const OWNER_LOCK: &str = "owner.lock";
/// Held for as long as the process lives. This is the lock that others test.
const ALIVE_LOCK: &str = "alive.lock";

pub struct Instance {
    pub member: Member,
    _locks: [File; 2],
}

/// What a process publishes about itself in `card.json`, for `status`, `tail` and later processes. It holds no secret.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InstanceInfo {
    /// The subcommand that the process runs, such as `up` or `ingest`.
    pub role: String,
    pub host: String,
    pub pid: u32,
    /// The URL at which the process listens.
    pub http: Option<String>,
    pub kafka: Option<String>,
    pub kafka_security: KafkaSecurity,
    pub postgres: Option<String>,
    pub postgres_password_file: Option<PathBuf>,
    pub topic_prefix: String,
    /// The path of each pipeline, by its name.
    pub pipelines: BTreeMap<String, PathBuf>,
    /// What the process reads from Kafka. The names are without `topic_prefix`.
    pub consumers: Vec<Consumer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Consumer {
    pub group: String,
    pub topic: String,
}

impl InstanceInfo {
    pub fn new(role: &str) -> Self {
        Self { role: role.to_owned(), host: host_name(), pid: std::process::id(), ..Self::default() }
    }
}

impl Instance {
    /// Takes the first free folder of a role.
    pub fn claim(data: &DataFolder, role: &str) -> Result<Self> {
        let mut number = 0;
        loop {
            let folder = data.path.join("instances").join(format!("{role}-{number}"));
            let claimed = Self::try_claim(&folder).with_context(|| format!("cannot use {}", folder.display()))?;
            if let Some(instance) = claimed {
                return Ok(instance);
            }
            number += 1;
        }
    }

    fn try_claim(folder: &Path) -> std::io::Result<Option<Self>> {
        let Some(owner) = try_lock(&folder.join(OWNER_LOCK))? else { return Ok(None) };
        // Removed before `ALIVE_LOCK` is taken, or others would take the last owner's addresses for those of a running
        // process.
        let _ = fs::remove_file(folder.join(INFO_FILE));
        let alive = File::create(folder.join(ALIVE_LOCK))?;
        alive.lock()?;
        create_once(&folder.join("id"), uuid::Uuid::new_v4().simple().to_string().as_bytes())?;
        let member = Member { id: fs::read_to_string(folder.join("id"))?, folder: folder.to_owned() };
        Ok(Some(Self { member, _locks: [owner, alive] }))
    }

    pub fn publish(&self, info: &InstanceInfo) -> Result<()> {
        let temporary = self.member.folder.join("card.new");
        let file = self.member.folder.join(INFO_FILE);
        fs::write(&temporary, serde_json::to_vec(info)?)
            .and_then(|()| fs::rename(&temporary, &file))
            .with_context(|| format!("cannot write {}", file.display()))
    }
}

pub fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// Creates and locks a file. Returns `None` if another process has the lock.
pub fn try_lock(file: &Path) -> std::io::Result<Option<File>> {
    if let Some(folder) = file.parent() {
        fs::create_dir_all(folder)?;
    }
    let lock = File::create(file)?;
    match lock.try_lock() {
        Ok(()) => Ok(Some(lock)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// The processes that are running.
pub fn running(data: &Path) -> Vec<InstanceInfo> {
    read_all(data).into_iter().filter(|(is_alive, _)| *is_alive).map(|(_, info)| info).collect()
}

/// A running process that takes loads.
pub fn ingest(data: &Path) -> Option<InstanceInfo> {
    running(data).into_iter().find(|info| ["up", "ingest"].contains(&info.role.as_str()))
}

/// The processes that are running, followed by those that have ended and left their file behind.
pub fn running_or_ended(data: &Path) -> Vec<InstanceInfo> {
    let mut infos = read_all(data);
    infos.sort_by_key(|(is_alive, _)| !is_alive);
    infos.into_iter().map(|(_, info)| info).collect()
}

/// What each instance has published, and whether its process is alive.
fn read_all(data: &Path) -> Vec<(bool, InstanceInfo)> {
    let entries = fs::read_dir(data.join("instances")).into_iter().flatten().flatten();
    let mut folders: Vec<_> = entries.map(|entry| entry.path()).collect();
    folders.sort();
    let read = |folder: PathBuf| {
        let lock = File::open(folder.join(ALIVE_LOCK)).ok()?;
        let is_alive = matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock));
        let json = fs::read(folder.join(INFO_FILE)).ok()?;
        Some((is_alive, serde_json::from_slice(&json).ok()?))
    };
    folders.into_iter().filter_map(read).collect()
}
