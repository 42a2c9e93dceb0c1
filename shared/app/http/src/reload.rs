//! Following files that may change while the server runs.

use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use crate::SetupError;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Files, and what they held when they were last used.
pub(crate) struct Followed<const N: usize> {
    paths: [PathBuf; N],
    pub contents: [Vec<u8>; N],
}

impl<const N: usize> Followed<N> {
    pub fn read(paths: [PathBuf; N]) -> Result<Self, SetupError> {
        let mut contents = [const { Vec::new() }; N];
        for (path, content) in paths.iter().zip(&mut contents) {
            *content = std::fs::read(path).map_err(|cause| SetupError::Unreadable { path: path.clone(), cause })?;
        }
        Ok(Self { paths, contents })
    }

    /// Calls `apply` after each change, until it returns false. Contents are compared, and not times, because
    /// Kubernetes swaps links. A change counts once it has been seen twice, so that a file is not taken half written.
    pub fn follow(mut self, mut apply: impl FnMut(&[Vec<u8>; N]) -> bool + Send + 'static) {
        std::thread::spawn(move || {
            let (mut seen, mut was_readable) = (self.contents.clone(), true);
            loop {
                std::thread::sleep(LOOK_EVERY);
                let found = Self::read(self.paths.clone());
                if let (Err(error), true) = (&found, std::mem::replace(&mut was_readable, found.is_ok())) {
                    warn!("{error}; what it last held stays in use");
                }
                let Ok(Self { contents, .. }) = found else { continue };
                if contents == seen && contents != self.contents {
                    self.contents.clone_from(&contents);
                    if !apply(&contents) {
                        return;
                    }
                }
                seen = contents;
            }
        });
    }
}
