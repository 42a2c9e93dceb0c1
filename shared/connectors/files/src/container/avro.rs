//! Takes an Avro container file and gives an Arrow batch for each of its blocks.

use std::io::{self, BufRead, BufReader, Read};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_avro::reader::ReaderBuilder;
use bzip2::bufread::BzDecoder;
use flate2::bufread::DeflateDecoder;

use super::pipe::DecodeError;
use super::{Stream, xz_decoder};
use crate::Refusal;

/// Writers make blocks of kilobytes, and a block is unpacked whole.
const MAX_BLOCK_BYTES: u64 = 128 << 20;
const SYNC_BYTES: u64 = 16;
const CODEC: &[u8] = b"avro.codec";
const SCHEMA: &[u8] = b"avro.schema";
const TOO_LARGE: Refusal = Refusal::PieceTooLarge { what: "a block of the Avro file", limit: MAX_BLOCK_BYTES };

/// Walks the blocks and gives the decoder one at a time. By itself the decoder would unpack a block of any size, take a
/// truncated file for a shorter one, and never return from a block that has more bytes than its rows need.
pub(super) struct Blocks {
    file: BufReader<Stream>,
    header: Header,
}

impl Blocks {
    pub fn open(file: Stream) -> Result<Self, DecodeError> {
        let mut file = BufReader::new(file);
        Ok(Self { header: read_header(&mut file)?, file })
    }

    /// The rows of the next block that has any.
    pub fn next(&mut self) -> Result<Option<RecordBatch>, DecodeError> {
        while !self.file.fill_buf()?.is_empty() {
            if let Some(rows) = self.read_block()? {
                return Ok(Some(rows));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self) -> Result<Option<RecordBatch>, DecodeError> {
        let Self { file, header: Header { codec, bytes: header } } = self;
        let Ok(count @ ..=MAX_BLOCK_BYTES) = u64::try_from(read_long(file)?) else {
            return Err(TOO_LARGE.into());
        };
        let block = read_sized_bytes(file)?;
        let sync = read_bytes(file, SYNC_BYTES)?;
        if !header.ends_with(&sync) {
            return Err("a block does not end with the file's marker".into());
        }
        check_size(&block, codec)?;
        // The decoder gets a file of just this block, with a row count that is one batch too high. With the true count,
        // it would never return from a block that has surplus bytes. This way it reads them as a second batch or an
        // error, and the block is refused below.
        let batch_size = count.max(1);
        let sizes = [count + batch_size, block.len() as u64].map(encode_long).concat();
        let one_block_file = header.as_slice().chain(&*sizes).chain(&*block).chain(&*sync);
        let mut batches = ReaderBuilder::new().with_batch_size(batch_size as usize).build(one_block_file)?;
        let rows = if count > 0 { batches.next().transpose()? } else { None };
        let decoded_rows = rows.as_ref().map_or(0, |rows| rows.num_rows() as u64);
        if decoded_rows != count || batches.next().is_some() {
            return Err(format!("a block does not have the {count} rows that it claims").into());
        }
        Ok(rows)
    }
}

pub(super) fn schema(file: Stream) -> Result<SchemaRef, DecodeError> {
    Ok(ReaderBuilder::new().build(BufReader::new(file))?.schema())
}

/// Refuses a block that unpacks to over [`MAX_BLOCK_BYTES`]. The unpacked bytes are only counted, and not kept.
fn check_size(block: &[u8], codec: &[u8]) -> Result<(), DecodeError> {
    let unpacked: Box<dyn Read> = match codec {
        b"null" => Box::new(io::empty()),
        b"deflate" => Box::new(DeflateDecoder::new(block)),
        b"zstandard" => Box::new(zstd::Decoder::with_buffer(block)?),
        b"bzip2" => Box::new(BzDecoder::new(block)),
        b"xz" => Box::new(xz_decoder(block)?),
        // A snappy block starts with its unpacked size, so that many zeros are counted in its place.
        b"snappy" => Box::new(io::repeat(0).take(read_varint(&mut { block })?)),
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

fn read_header(file: &mut impl BufRead) -> Result<Header, DecodeError> {
    let magic = read_bytes(file, 4)?;
    let mut codec = b"null".to_vec();
    let mut schema = Vec::new();
    while let count @ (..=-1 | 1..) = read_long(file)? {
        if count < 0 {
            // A negative count of entries is followed by their size in bytes.
            read_long(file)?;
        }
        for _ in 0..count.unsigned_abs() {
            match (read_sized_bytes(file)?.as_slice(), read_sized_bytes(file)?) {
                (CODEC, value) => codec = value,
                (SCHEMA, value) => schema = value,
                _ => {}
            }
        }
    }
    let entries = [CODEC, &codec, SCHEMA, &schema].map(|bytes| [&encode_long(bytes.len() as u64), bytes].concat());
    let bytes = [magic, encode_long(2), entries.concat(), encode_long(0), read_bytes(file, SYNC_BYTES)?].concat();
    Ok(Header { codec, bytes })
}

/// The inverse of [`read_long`].
fn encode_long(number: u64) -> Vec<u8> {
    let rests = std::iter::successors(Some(number << 1), |rest| Some(rest >> 7).filter(|rest| *rest > 0));
    rests.map(|rest| (rest & 0x7f) as u8 | u8::from(rest > 0x7f) << 7).collect()
}

fn read_sized_bytes(file: &mut impl BufRead) -> Result<Vec<u8>, DecodeError> {
    match u64::try_from(read_long(file)?)? {
        length @ ..=MAX_BLOCK_BYTES => read_bytes(file, length),
        _ => Err(TOO_LARGE.into()),
    }
}

fn read_bytes(file: &mut impl BufRead, length: u64) -> Result<Vec<u8>, DecodeError> {
    let mut bytes = Vec::new();
    if file.take(length).read_to_end(&mut bytes)? as u64 == length {
        Ok(bytes)
    } else {
        Err("it ends in a block".into())
    }
}

fn read_long(file: &mut impl BufRead) -> Result<i64, DecodeError> {
    read_varint(file).map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

fn read_varint(file: &mut impl BufRead) -> Result<u64, DecodeError> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = read_bytes(file, 1)?[0];
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err("a number in it has no end".into())
}
