//! The processes that run in a data folder. Each holds a lock on a folder of its own under `instances/`, which gives it
//! an identity that survives a restart, and lets `status` tell the living from the dead.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tidemark_kafka::Member;

use crate::cli::KafkaSecurity;
use crate::data_folder::{DataFolder, create_once};

const CARD: &str = "card.json";
/// Probing a lock takes it for a moment, so the lock that decides who gets a folder is never probed.
const OWNER_LOCK: &str = "owner.lock";
const ALIVE_LOCK: &str = "alive.lock";

pub struct Instance {
    pub member: Member,
    _locks: [File; 2],
}

/// What a process tells `status`, `tail` and later processes about itself. It holds no secret.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Card {
    pub role: String,
    pub host: String,
    pub pid: u32,
    pub http: Option<String>,
    pub kafka: Option<String>,
    pub kafka_security: KafkaSecurity,
    pub postgres: Option<String>,
    pub postgres_password_file: Option<PathBuf>,
    pub topic_prefix: String,
    /// Their files, by name.
    pub pipelines: BTreeMap<String, PathBuf>,
    pub consumers: Vec<Consumer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Consumer {
    pub group: String,
    pub topic: String,
}

impl Card {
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
            if let Some(instance) =
                Self::try_claim(&folder).with_context(|| format!("cannot use {}", folder.display()))?
            {
                return Ok(instance);
            }
            number += 1;
        }
    }

    fn try_claim(folder: &Path) -> std::io::Result<Option<Self>> {
        let Some(owner) = try_lock(&folder.join(OWNER_LOCK))? else { return Ok(None) };
        let _ = fs::remove_file(folder.join(CARD));
        let alive = File::create(folder.join(ALIVE_LOCK))?;
        alive.lock()?;
        create_once(&folder.join("id"), uuid::Uuid::new_v4().simple().to_string().as_bytes())?;
        let member = Member { id: fs::read_to_string(folder.join("id"))?, folder: folder.to_owned() };
        Ok(Some(Self { member, _locks: [owner, alive] }))
    }

    pub fn publish(&self, card: &Card) -> Result<()> {
        let (draft, file) = (self.member.folder.join("card.new"), self.member.folder.join(CARD));
        fs::write(&draft, serde_json::to_vec(card)?)
            .and_then(|()| fs::rename(&draft, &file))
            .with_context(|| format!("cannot write {}", file.display()))
    }
}

pub fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// `None` if another process has the lock.
pub fn try_lock(file: &Path) -> std::io::Result<Option<File>> {
    file.parent().map_or(Ok(()), fs::create_dir_all)?;
    let lock = File::create(file)?;
    match lock.try_lock() {
        Ok(()) => Ok(Some(lock)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// The cards of the processes that are running.
pub fn running(data: &Path) -> Vec<Card> {
    cards(data).into_iter().filter(|(is_alive, _)| *is_alive).map(|(_, card)| card).collect()
}

/// That of a running process that takes loads.
pub fn ingest(data: &Path) -> Option<Card> {
    running(data).into_iter().find(|card| ["up", "ingest"].contains(&card.role.as_str()))
}

/// The cards of those that are running, followed by the cards that ended processes left behind.
pub fn remembered(data: &Path) -> Vec<Card> {
    let mut cards = cards(data);
    cards.sort_by_key(|(is_alive, _)| !is_alive);
    cards.into_iter().map(|(_, card)| card).collect()
}

fn cards(data: &Path) -> Vec<(bool, Card)> {
    let mut folders: Vec<_> =
        fs::read_dir(data.join("instances")).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    folders.sort();
    let card = |folder: PathBuf| {
        let lock = File::open(folder.join(ALIVE_LOCK)).ok()?;
        let is_alive = matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock));
        Some((is_alive, serde_json::from_slice(&fs::read(folder.join(CARD)).ok()?).ok()?))
    };
    folders.into_iter().filter_map(card).collect()
}
