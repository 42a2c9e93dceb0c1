//! Cancels the reading of a file whose sender has hung up. Plain text is never interrupted. Compressed files,
//! workbooks, Parquet and Avro are, because a few bytes of them can unpack to minutes of work.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::container::Stream;

const ACTIVE: u8 = 0;
const CANCELLED: u8 = 1;
const COMMITTED: u8 = 2;

/// Says whether a read has been cancelled. Clones share their state.
#[derive(Clone, Debug, Default)]
pub struct Cancellation(Arc<AtomicU8>);

/// A guard that cancels the read when it is dropped.
pub struct CancelOnDrop(Cancellation);

impl Cancellation {
    pub fn on_drop(&self) -> CancelOnDrop {
        CancelOnDrop(self.clone())
    }

    /// From now on the file is read to its end, even if the read was or will be cancelled. Called before the first rows
    /// are stored, so that hanging up cannot leave a load half done.
    pub fn commit(&self) {
        self.0.store(COMMITTED, Relaxed);
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        if self.0.load(Relaxed) == CANCELLED {
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, "the sender has hung up"));
        }
        Ok(())
    }

    pub(crate) fn interrupting(&self, stream: Stream) -> Stream {
        Box::new(Interruptible { stream, cancellation: self.clone() })
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        let _ = self.0.0.compare_exchange(ACTIVE, CANCELLED, Relaxed, Relaxed);
    }
}

struct Interruptible {
    stream: Stream,
    cancellation: Cancellation,
}

impl Read for Interruptible {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.cancellation.check()?;
        self.stream.read(buffer)
    }
}
