//! Avro's container files.

use std::io::{self, BufRead, BufReader, Read};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_avro::reader::ReaderBuilder;
use bzip2::bufread::BzDecoder;
use flate2::bufread::DeflateDecoder;

use super::pipe::Failure;
use super::{Stream, xz_decoder};
use crate::Refusal;

/// Writers make blocks of kilobytes, and a block is unpacked whole.
const MAX_BLOCK_BYTES: u64 = 128 << 20;
const SYNC_BYTES: u64 = 16;
const CODEC: &[u8] = b"avro.codec";
const SCHEMA: &[u8] = b"avro.schema";
const TOO_LARGE: Refusal = Refusal::PieceTooLarge { what: "a block of the Avro file", limit: MAX_BLOCK_BYTES };

/// We walk the blocks, and the decoder gets one at a time. By itself it would unpack a block of any size, take a file that
/// is cut short for a shorter one, and never return from a block that has more bytes than its rows need.
pub(super) struct Blocks {
    file: BufReader<Stream>,
    header: Header,
}

impl Blocks {
    pub fn open(file: Stream) -> Result<Self, Failure> {
        let mut file = BufReader::new(file);
        Ok(Self { header: header(&mut file)?, file })
    }

    /// The rows of the next block that has any.
    pub fn next(&mut self) -> Result<Option<RecordBatch>, Failure> {
        while !self.file.fill_buf()?.is_empty() {
            if let Some(rows) = self.read_block()? {
                return Ok(Some(rows));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self) -> Result<Option<RecordBatch>, Failure> {
        let Self { file, header: Header { codec, bytes: header } } = self;
        let count = u64::try_from(long(file)?).ok().filter(|count| *count <= MAX_BLOCK_BYTES).ok_or(TOO_LARGE)?;
        let (block, sync) = (sized(file)?, exactly(file, SYNC_BYTES)?);
        if !header.ends_with(&sync) {
            return Err("a block does not end with the file's marker".into());
        }
        check_size(&block, codec)?;
        // Told of one batch more than there is, the decoder finds either the end or those bytes.
        let batch = count.max(1);
        let sizes = [count + batch, block.len() as u64].map(encoded).concat();
        let alone = header.as_slice().chain(&*sizes).chain(&*block).chain(&*sync);
        let mut batches = ReaderBuilder::new().with_batch_size(batch as usize).build(alone)?;
        let rows = if count > 0 { batches.next().transpose()? } else { None };
        if rows.as_ref().map_or(0, |rows| rows.num_rows() as u64) != count || batches.next().is_some() {
            return Err(format!("a block does not have the {count} rows that it claims").into());
        }
        Ok(rows)
    }
}

pub(super) fn schema(file: Stream) -> Result<SchemaRef, Failure> {
    Ok(ReaderBuilder::new().build(BufReader::new(file))?.schema())
}

fn check_size(block: &[u8], codec: &[u8]) -> Result<(), Failure> {
    let unpacked: Box<dyn Read> = match codec {
        b"null" => Box::new(io::empty()),
        b"deflate" => Box::new(DeflateDecoder::new(block)),
        b"zstandard" => Box::new(zstd::Decoder::with_buffer(block)?),
        b"bzip2" => Box::new(BzDecoder::new(block)),
        b"xz" => Box::new(xz_decoder(block)?),
        // It starts with its unpacked size.
        b"snappy" => Box::new(io::repeat(0).take(varint(&mut { block })?)),
        _ => {
            let advice = "write it with deflate, snappy, zstandard, bzip2 or xz";
            return Err(Refusal::Unsupported { what: "Avro in a rare codec", advice }.into());
        }
    };
    let size = io::copy(&mut unpacked.take(MAX_BLOCK_BYTES + 1), &mut io::sink())?;
    if size > MAX_BLOCK_BYTES { Err(TOO_LARGE.into()) } else { Ok(()) }
}

struct Header {
    codec: Vec<u8>,
    /// A header with only what a decoder needs.
    bytes: Vec<u8>,
}

fn header(file: &mut impl BufRead) -> Result<Header, Failure> {
    let (magic, mut codec, mut schema) = (exactly(file, 4)?, b"null".to_vec(), Vec::new());
    while let count @ (..=-1 | 1..) = long(file)? {
        if count < 0 {
            long(file)?;
        }
        for _ in 0..count.unsigned_abs() {
            match (sized(file)?.as_slice(), sized(file)?) {
                (CODEC, value) => codec = value,
                (SCHEMA, value) => schema = value,
                _ => {}
            }
        }
    }
    let entries = [CODEC, &codec, SCHEMA, &schema].map(|bytes| [&encoded(bytes.len() as u64), bytes].concat());
    let bytes = [magic, encoded(2), entries.concat(), encoded(0), exactly(file, SYNC_BYTES)?].concat();
    Ok(Header { codec, bytes })
}

/// The inverse of [`long`].
fn encoded(number: u64) -> Vec<u8> {
    let rests = std::iter::successors(Some(number << 1), |rest| Some(rest >> 7).filter(|rest| *rest > 0));
    rests.map(|rest| (rest & 0x7f) as u8 | u8::from(rest > 0x7f) << 7).collect()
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
