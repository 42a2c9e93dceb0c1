//! A server's folder: owned by one process at a time, and the place where its ports are remembered.

use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};

use crate::LocalServerError;
use crate::error::io_error;

pub(crate) struct ServerFolder {
    pub path: PathBuf,
    _lock: File,
}

impl ServerFolder {
    /// Creates the folder if needed, and locks it until the result is dropped.
    pub fn claim(path: &Path) -> Result<Self, LocalServerError> {
        fs::create_dir_all(path).map_err(io_error(path))?;
        let path = path.canonicalize().map_err(io_error(path))?;
        let lock = File::create(path.join("owner.lock")).map_err(io_error(&path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(LocalServerError::InUse(path)),
            Err(TryLockError::Error(cause)) => Err(io_error(path)(cause)),
        }
    }

    pub fn remembered_ports(&self) -> Vec<u16> {
        let text = fs::read_to_string(self.path.join("ports")).unwrap_or_default();
        text.split_whitespace().filter_map(|port| port.parse().ok()).collect()
    }

    /// Chooses free ports and remembers them. They are the same as last time where possible, so that clients find the
    /// server again.
    pub fn allocate_ports(&self, count: usize) -> Result<Vec<u16>, LocalServerError> {
        // Below the range from which the system gives ports to outgoing connections.
        let random = std::iter::repeat_with(|| 20_000 + (uuid::Uuid::new_v4().as_u128() % 12_000) as u16).take(1000);
        let candidates = self.remembered_ports().into_iter().chain(random);
        let bound = candidates.filter_map(|port| Some((port, TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?)));
        // The listeners stay open until all the ports are chosen, so that none is chosen twice.
        let (ports, _listeners): (Vec<_>, Vec<_>) = bound.take(count).unzip();
        if ports.len() < count {
            return Err(io_error("127.0.0.1")(std::io::ErrorKind::AddrNotAvailable.into()));
        }
        let text = ports.iter().map(u16::to_string).collect::<Vec<_>>().join(" ");
        fs::write(self.path.join("ports"), text).map_err(io_error(&self.path))?;
        Ok(ports)
    }
}
