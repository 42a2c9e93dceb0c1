//! Avro's container files.

use std::io::{self, BufRead, BufReader, Read, Write};

use arrow::datatypes::SchemaRef;
use arrow_avro::reader::ReaderBuilder;
use flate2::bufread::DeflateDecoder;

use super::pipe::Failure;
use super::{Stream, json_lines};
use crate::Refusal;

/// Writers make blocks of kilobytes, and a block is unpacked whole.
const MAX_BLOCK_BYTES: u64 = 128 << 20;
const SYNC_BYTES: u64 = 16;
const TOO_LARGE: Refusal = Refusal::PieceTooLarge { what: "a block of the Avro file", limit: MAX_BLOCK_BYTES };

pub(super) fn copy(open: impl Fn() -> io::Result<Stream>, out: &mut dyn Write) -> Result<(), Failure> {
    let (expected, mut found) = (measure(&mut BufReader::new(open()?))?, 0);
    for rows in ReaderBuilder::new().with_batch_size(1024).build(BufReader::new(open()?))? {
        let rows = rows?;
        found += rows.num_rows() as u64;
        json_lines(&rows, out)?;
    }
    if found == expected { Ok(()) } else { Err(format!("{found} of its {expected} rows can be read").into()) }
}

pub(super) fn schema(file: Stream) -> Result<SchemaRef, Failure> {
    Ok(ReaderBuilder::new().build(BufReader::new(file))?.schema())
}

/// Walks the blocks and counts their rows. The decoder would unpack a block of any size, and take a file that is cut
/// short for a shorter one.
fn measure(file: &mut impl BufRead) -> Result<u64, Failure> {
    let (codec, mut rows) = (header(file)?, 0_u64);
    while !file.fill_buf()?.is_empty() {
        let count = u64::try_from(long(file)?).ok().filter(|count| *count <= MAX_BLOCK_BYTES).ok_or(TOO_LARGE)?;
        let block = sized(file)?;
        let mut unpacked: Box<dyn Read> = match codec.as_slice() {
            b"null" => Box::new(io::empty()),
            b"deflate" => Box::new(DeflateDecoder::new(block.as_slice())),
            b"zstandard" => Box::new(zstd::Decoder::with_buffer(block.as_slice())?),
            // It starts with its unpacked size.
            b"snappy" => Box::new(io::repeat(0).take(varint(&mut block.as_slice())?)),
            _ => {
                return Err(Refusal::Unsupported {
                    what: "Avro in a rare codec",
                    advice: "write it with deflate, snappy or zstandard",
                }
                .into());
            }
        };
        if io::copy(&mut unpacked.by_ref().take(MAX_BLOCK_BYTES + 1), &mut io::sink())? > MAX_BLOCK_BYTES {
            return Err(TOO_LARGE.into());
        }
        exactly(file, SYNC_BYTES)?;
        rows = rows.saturating_add(count);
    }
    Ok(rows)
}

/// Returns the codec.
fn header(file: &mut impl BufRead) -> Result<Vec<u8>, Failure> {
    let mut codec = b"null".to_vec();
    exactly(file, 4)?;
    while let count @ (..=-1 | 1..) = long(file)? {
        if count < 0 {
            long(file)?;
        }
        for _ in 0..count.unsigned_abs() {
            if let (key, value) = (sized(file)?, sized(file)?)
                && key == b"avro.codec"
            {
                codec = value;
            }
        }
    }
    exactly(file, SYNC_BYTES).map(|_| codec)
}

fn sized(file: &mut impl BufRead) -> Result<Vec<u8>, Failure> {
    match u64::try_from(long(file)?)? {
        length @ ..=MAX_BLOCK_BYTES => exactly(file, length),
        _ => Err(TOO_LARGE.into()),
    }
}

fn exactly(file: &mut impl BufRead, length: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    if file.take(length).read_to_end(&mut bytes)? as u64 == length {
        Ok(bytes)
    } else {
        Err("it ends in a block".into())
    }
}

fn long(file: &mut impl BufRead) -> Result<i64, Failure> {
    varint(file).map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

fn varint(file: &mut impl BufRead) -> Result<u64, Failure> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = exactly(file, 1)?[0];
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err("a number in it has no end".into())
}
