//! We write LZ4, but a broker's settings or another producer can choose any of the four.

use std::io::{self, Read};

use crate::wire::Wire;

/// A few kilobytes can unpack to any size.
const MAX_BYTES: usize = 256 << 20;
/// Java's Snappy begins with this and two version numbers, and is in blocks. librdkafka's is one bare block.
const SNAPPY_BLOCKS: &[u8] = b"\x82SNAPPY\0";

/// `codec` is Kafka's number for it.
pub(crate) fn unpack<'a>(codec: i16, packed: &'a [u8], buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
    buffer.clear();
    match codec {
        0 => return Ok(packed),
        1 => read_all(flate2::bufread::MultiGzDecoder::new(packed), buffer)?,
        2 => snappy(packed, buffer)?,
        3 => read_all(lz4::Decoder::new(packed)?, buffer)?,
        4 => read_all(zstd::Decoder::with_buffer(packed)?, buffer)?,
        _ => return Err(io::Error::other(format!("their compression, number {codec}, is unknown"))),
    }
    Ok(buffer)
}

fn read_all(decoder: impl Read, buffer: &mut Vec<u8>) -> io::Result<()> {
    check_size(decoder.take(MAX_BYTES as u64 + 1).read_to_end(buffer)?)
}

fn snappy(packed: &[u8], buffer: &mut Vec<u8>) -> io::Result<()> {
    let mut append = |block| {
        let (start, len) = (buffer.len(), snap::raw::decompress_len(block)?);
        check_size(start + len)?;
        buffer.resize(start + len, 0);
        Ok(snap::raw::Decoder::new().decompress(block, &mut buffer[start..]).map(drop)?)
    };
    let Some(mut blocks) = packed.strip_prefix(SNAPPY_BLOCKS).and_then(|rest| rest.get(8..)).map(Wire) else {
        return append(packed);
    };
    while !blocks.0.is_empty() {
        append(blocks.bytes().ok_or(io::ErrorKind::UnexpectedEof)?)?;
    }
    Ok(())
}

fn check_size(bytes: usize) -> io::Result<()> {
    if bytes <= MAX_BYTES { Ok(()) } else { Err(io::Error::other(format!("they unpack to over {MAX_BYTES} bytes"))) }
}
