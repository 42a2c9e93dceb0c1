//! Runs third-party decoders on input that may be damaged, or far larger than it looks. Gives their output up to a
//! limit, and their errors and panics as refusals of the file.

use std::error::Error;
use std::io::{self, BufWriter, PipeReader, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use arrow::array::RecordBatch;

use super::{Batches, Stream};
use crate::text::excerpt;
use crate::{Cancellation, Limits, Refusal};

pub(super) type DecodeError = Box<dyn Error + Send + Sync>;

/// Stops a decoder at the limit, and blames its errors on the file.
pub(super) struct GuardedDecoder<R> {
    format: &'static str,
    decoder: R,
    limit: u64,
    bytes_left: u64,
}

impl<R: Read + Send + 'static> GuardedDecoder<R> {
    pub fn boxed(format: &'static str, limits: Limits, decoder: R) -> Stream {
        let limit = limits.unpacked_bytes;
        Box::new(Self { format, decoder, limit, bytes_left: limit })
    }
}

impl<R: Read> Read for GuardedDecoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| classify_error(self.format, error.into()))?;
        self.bytes_left = self.bytes_left.checked_sub(count as u64).ok_or(Refusal::TooLarge { limit: self.limit })?;
        Ok(count)
    }
}

/// Turns a decoder's error into a refusal of the file. Only an error of the operating system is a fault of ours, and
/// worth trying again.
fn classify_error(format: &'static str, failure: DecodeError) -> io::Error {
    let is_classified = |error: &io::Error| {
        error.raw_os_error().is_some() || error.get_ref().is_some_and(|inner| inner.is::<Refusal>())
    };
    match failure.downcast::<io::Error>() {
        Ok(error) if is_classified(&error) => *error,
        Ok(error) => damaged(format, &error),
        Err(other) => match other.downcast::<Refusal>() {
            Ok(refusal) => (*refusal).into(),
            Err(other) => damaged(format, &other),
        },
    }
}

fn damaged(format: &'static str, cause: &impl ToString) -> io::Error {
    Refusal::Damaged { format, cause: excerpt(cause.to_string().as_bytes()) }.into()
}

/// Runs a decoder that might panic on a damaged file.
pub(super) fn run_guarded<T>(format: &'static str, work: impl FnOnce() -> Result<T, DecodeError>) -> io::Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("its structure makes no sense".into()));
    outcome.map_err(|failure| classify_error(format, failure))
}

/// Returns a stream of what `produce` writes. These decoders borrow from their files and cannot be suspended between
/// two chunks, so they get a thread. The thread ends when the reader is dropped and its next write fails.
pub(super) fn spawn_decoder(
    format: &'static str,
    limits: Limits,
    produce: impl FnOnce(&mut dyn Write) -> Result<(), DecodeError> + Send + 'static,
) -> io::Result<Stream> {
    let (output, writer) = io::pipe()?;
    let producer = std::thread::Builder::new().spawn(move || {
        let mut writer = BufWriter::with_capacity(64 << 10, writer);
        run_guarded(format, || produce(&mut writer))?;
        writer.flush()
    })?;
    Ok(GuardedDecoder::boxed(format, limits, DecoderThread { output, producer: Some(producer) }))
}

struct DecoderThread {
    output: PipeReader,
    producer: Option<JoinHandle<io::Result<()>>>,
}

impl Read for DecoderThread {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.output.read(buffer)?;
        let is_at_end = count == 0 && !buffer.is_empty();
        if is_at_end && let Some(producer) = self.producer.take() {
            producer.join().unwrap_or_else(|_| Err(io::Error::other("its decoder has failed")))?;
        }
        Ok(count)
    }
}

/// The batches that `next` decodes, up to the limit.
pub(super) fn batches(
    format: &'static str,
    limits: Limits,
    cancellation: Cancellation,
    mut next: impl FnMut() -> Result<Option<RecordBatch>, DecodeError> + Send + 'static,
) -> Batches {
    let limit = limits.unpacked_bytes;
    let mut unpacked = 0;
    let mut guarded_next = move || {
        cancellation.check()?;
        let rows = run_guarded(format, &mut next)?;
        for column in rows.iter().flat_map(RecordBatch::columns) {
            // A column of nulls has no bytes, and still takes time for each row.
            let bytes = column.to_data().get_slice_memory_size().unwrap_or(0);
            unpacked += bytes.max(column.len()) as u64;
        }
        if unpacked > limit { Err(Refusal::TooLarge { limit }.into()) } else { Ok(rows) }
    };
    Box::new(std::iter::from_fn(move || guarded_next().transpose()))
}
