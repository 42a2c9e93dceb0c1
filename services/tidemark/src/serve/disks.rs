//! Reports the free and total space of the disks under some folders as metrics.

use std::path::PathBuf;
use std::time::Duration;

use nix::sys::statvfs::statvfs;
use tidemark_telemetry::metrics::{self, Gauges};

const MEASURE_EVERY: Duration = Duration::from_secs(10);

/// Keeps the metrics of disk space current. Each folder has a thread, because a network mount can hang.
pub fn report(folders: impl IntoIterator<Item = (&'static str, PathBuf)>) {
    for (volume, folder) in folders {
        std::thread::spawn(move || {
            let gauges = Gauges::new([&metrics::DISK_FREE, &metrics::DISK_SIZE], &[volume]);
            loop {
                let space = match statvfs(&folder) {
                    Ok(disk) => {
                        let blocks = [disk.blocks_available(), disk.blocks()];
                        blocks.map(|blocks| Some(blocks as f64 * disk.fragment_size() as f64))
                    }
                    Err(_) => [None; 2],
                };
                gauges.set(space);
                std::thread::sleep(MEASURE_EVERY);
            }
        });
    }
}
