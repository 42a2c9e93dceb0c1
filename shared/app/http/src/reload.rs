//! Watches files that may change while the server runs, and reports their new contents.

use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use crate::SetupError;

const POLL_EVERY: Duration = Duration::from_millis(500);

/// Files, and what they held when they were last used.
pub(crate) struct WatchedFiles<const N: usize> {
    paths: [PathBuf; N],
    pub contents: [Vec<u8>; N],
}

impl<const N: usize> WatchedFiles<N> {
    pub fn read(paths: [PathBuf; N]) -> Result<Self, SetupError> {
        let mut contents = [const { Vec::new() }; N];
        for (path, content) in paths.iter().zip(&mut contents) {
            *content = std::fs::read(path).map_err(|cause| SetupError::Unreadable { path: path.clone(), cause })?;
        }
        Ok(Self { paths, contents })
    }

    /// Calls `apply` after each change, until it returns false. Contents are compared, and not times, because
    /// Kubernetes updates a mounted file by swapping a link. A change counts once it has been seen twice, so that a
    /// file is not taken half written.
    pub fn watch(mut self, mut apply: impl FnMut(&[Vec<u8>; N]) -> bool + Send + 'static) {
        std::thread::spawn(move || {
            let mut last_seen = self.contents.clone();
            let mut was_readable = true;
            loop {
                std::thread::sleep(POLL_EVERY);
                let latest = Self::read(self.paths.clone());
                if was_readable && let Err(error) = &latest {
                    warn!("{error}; what it last held stays in use");
                }
                was_readable = latest.is_ok();
                let Ok(Self { contents, .. }) = latest else { continue };
                if contents == last_seen && contents != self.contents {
                    self.contents.clone_from(&contents);
                    if !apply(&contents) {
                        return;
                    }
                }
                last_seen = contents;
            }
        });
    }
}
