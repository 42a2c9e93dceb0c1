//! The processes that run in a data folder. Each holds a lock on a folder of its own under `instances/`, which gives it
//! an identity that survives a restart, and lets `status` tell the living from the dead.

use std::fs::{self, File, TryLockError};
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tidemark_kafka::{Cluster, Member};

use crate::cli::KafkaArgs;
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
pub struct Card {
    pub role: String,
    pub pid: u32,
    pub http: Option<String>,
    pub kafka: Option<String>,
    pub postgres: Option<String>,
    pub topic_prefix: String,
    pub consumers: Vec<Consumer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Consumer {
    pub group: String,
    pub topic: String,
}

impl Card {
    pub fn new(role: &str) -> Self {
        Self { role: role.to_owned(), pid: std::process::id(), ..Self::default() }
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
    let mut folders: Vec<_> =
        fs::read_dir(data.join("instances")).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    folders.sort();
    let is_alive = |folder: &Path| {
        File::open(folder.join(ALIVE_LOCK))
            .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    };
    let cards = folders.iter().filter(|folder| is_alive(folder)).filter_map(|folder| fs::read(folder.join(CARD)).ok());
    cards.filter_map(|card| serde_json::from_slice(&card).ok()).collect()
}

/// The Kafka that the flags name, or else the one that the folder's running processes use.
pub fn cluster(flags: &KafkaArgs, data: &Path) -> Result<Cluster> {
    let cards = if flags.brokers.is_some() { Vec::new() } else { running(data) };
    let brokers = flags.brokers.as_ref().or(cards.iter().find_map(|card| card.kafka.as_ref()));
    let brokers = brokers.with_context(|| {
        format!(
            "nothing is running in {}; start `tidemark up`, or name a folder with --data or brokers with --kafka",
            data.display()
        )
    })?;
    let prefix =
        flags.topic_prefix.as_ref().or(cards.iter().map(|card| &card.topic_prefix).find(|prefix| !prefix.is_empty()));
    Ok(Cluster::new(brokers, prefix.map_or("", String::as_str))?)
}
