use std::path::PathBuf;
use std::time::Duration;

use nix::sys::statvfs::statvfs;
use tidemark_telemetry::metrics::{self, Gauges};

const LOOK_EVERY: Duration = Duration::from_secs(10);

/// Keeps the metrics of disk space current. Each folder has a thread, because a network mount can hang.
pub fn report(folders: impl IntoIterator<Item = (&'static str, PathBuf)>) {
    for (volume, folder) in folders {
        std::thread::spawn(move || {
            let gauges = Gauges::new([&metrics::DISK_FREE, &metrics::DISK_SIZE], &[volume]);
            loop {
                gauges.set(statvfs(&folder).map_or([None; 2], |disk| {
                    [disk.blocks_available(), disk.blocks()]
                        .map(|blocks| Some(blocks as f64 * disk.fragment_size() as f64))
                }));
                std::thread::sleep(LOOK_EVERY);
            }
        });
    }
}
