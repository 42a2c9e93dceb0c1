//! Running other people's decoders on input that may be damaged, or far larger than it looks.

use std::error::Error;
use std::io::{self, BufWriter, PipeReader, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use arrow::array::RecordBatch;

use super::{Batches, Stream};
use crate::text::excerpt;
use crate::{Cancellation, Limits, Refusal};

pub(super) type Failure = Box<dyn Error + Send + Sync>;

/// Stops a decoder at the limit, and blames its errors on the file.
pub(super) struct Guarded<R> {
    format: &'static str,
    decoder: R,
    limit: u64,
    left: u64,
}

impl<R: Read + Send + 'static> Guarded<R> {
    pub fn boxed(format: &'static str, Limits { unpacked_bytes: limit, .. }: Limits, decoder: R) -> Stream {
        Box::new(Self { format, decoder, limit, left: limit })
    }
}

impl<R: Read> Read for Guarded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| blame(self.format, error.into()))?;
        self.left = self.left.checked_sub(count as u64).ok_or(Refusal::TooLarge { limit: self.limit })?;
        Ok(count)
    }
}

/// Only what the system reports is a fault of ours, and worth trying again.
fn blame(format: &'static str, failure: Failure) -> io::Error {
    let is_settled = |error: &io::Error| {
        error.raw_os_error().is_some() || error.get_ref().is_some_and(|inner| inner.is::<Refusal>())
    };
    match failure.downcast::<io::Error>() {
        Ok(error) if is_settled(&error) => *error,
        Ok(error) => damaged(format, &error),
        Err(other) => {
            other.downcast::<Refusal>().map_or_else(|other| damaged(format, &other), |refusal| (*refusal).into())
        }
    }
}

fn damaged(format: &'static str, cause: &impl ToString) -> io::Error {
    Refusal::Damaged { format, cause: excerpt(cause.to_string().as_bytes()) }.into()
}

/// Runs a decoder that might panic on a damaged file.
pub(super) fn attempt<T>(format: &'static str, work: impl FnOnce() -> Result<T, Failure>) -> io::Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("its structure makes no sense".into()));
    outcome.map_err(|failure| blame(format, failure))
}

/// What `produce` writes, as something to read. These decoders borrow from their files and cannot be put aside between
/// two chunks, so they get a thread. It ends when the reader is dropped, and its next write fails.
pub(super) fn from(
    format: &'static str,
    limits: Limits,
    produce: impl FnOnce(&mut dyn Write) -> Result<(), Failure> + Send + 'static,
) -> io::Result<Stream> {
    let (output, writer) = io::pipe()?;
    let producer = std::thread::Builder::new().spawn(move || {
        let mut writer = BufWriter::with_capacity(64 << 10, writer);
        attempt(format, || produce(&mut writer)).and_then(|()| writer.flush())
    })?;
    Ok(Guarded::boxed(format, limits, Piped { output, producer: Some(producer) }))
}

struct Piped {
    output: PipeReader,
    producer: Option<JoinHandle<io::Result<()>>>,
}

impl Read for Piped {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.output.read(buffer)?;
        match self.producer.take_if(|_| count == 0 && !buffer.is_empty()).map(JoinHandle::join) {
            Some(outcome) => outcome.unwrap_or_else(|_| Err(io::Error::other("its decoder has failed"))).map(|()| 0),
            None => Ok(count),
        }
    }
}

/// The batches that `next` decodes, up to the limit.
pub(super) fn batches(
    format: &'static str,
    Limits { unpacked_bytes: limit, .. }: Limits,
    cancellation: Cancellation,
    mut next: impl FnMut() -> Result<Option<RecordBatch>, Failure> + Send + 'static,
) -> Batches {
    let mut unpacked = 0;
    let mut guarded_next = move || {
        cancellation.check()?;
        let rows = attempt(format, &mut next)?;
        for column in rows.iter().flat_map(RecordBatch::columns) {
            // A column of nulls has no bytes, and still takes time for each row.
            unpacked += column.to_data().get_slice_memory_size().unwrap_or(0).max(column.len()) as u64;
        }
        if unpacked > limit { Err(Refusal::TooLarge { limit }.into()) } else { Ok(rows) }
    };
    Box::new(std::iter::from_fn(move || guarded_next().transpose()))
}
