//! Decompresses the messages of a batch. We write LZ4, but a broker's settings or another producer can choose any of
//! Kafka's four codecs.

use std::io::{self, Read};

use crate::wire::WireReader;

/// The limit on a decompressed batch, because a few kilobytes can decompress to any size.
const MAX_BYTES: usize = 256 << 20;
/// Java clients write Snappy as this header, two 4-byte version numbers, and then blocks, each after its length.
/// librdkafka writes one block with no header.
const JAVA_SNAPPY_MAGIC: &[u8] = b"\x82SNAPPY\0";

/// Returns the decompressed bytes, which are in `buffer` unless there was no compression. `codec` is Kafka's number.
pub(crate) fn decompress<'a>(codec: i16, compressed: &'a [u8], buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
    buffer.clear();
    match codec {
        0 => return Ok(compressed),
        1 => read_all(flate2::bufread::MultiGzDecoder::new(compressed), buffer)?,
        2 => snappy(compressed, buffer)?,
        3 => read_all(lz4::Decoder::new(compressed)?, buffer)?,
        4 => read_all(zstd::Decoder::with_buffer(compressed)?, buffer)?,
        _ => return Err(io::Error::other(format!("their compression, number {codec}, is unknown"))),
    }
    Ok(buffer)
}

fn read_all(decoder: impl Read, buffer: &mut Vec<u8>) -> io::Result<()> {
    let size = decoder.take(MAX_BYTES as u64 + 1).read_to_end(buffer)?;
    check_size(size)
}

fn snappy(compressed: &[u8], buffer: &mut Vec<u8>) -> io::Result<()> {
    let mut append = |block| {
        let start = buffer.len();
        let len = snap::raw::decompress_len(block)?;
        check_size(start + len)?;
        buffer.resize(start + len, 0);
        Ok(snap::raw::Decoder::new().decompress(block, &mut buffer[start..]).map(drop)?)
    };
    let Some(mut blocks) = compressed.strip_prefix(JAVA_SNAPPY_MAGIC).and_then(|rest| rest.get(8..)).map(WireReader)
    else {
        return append(compressed);
    };
    while !blocks.0.is_empty() {
        append(blocks.bytes().ok_or(io::ErrorKind::UnexpectedEof)?)?;
    }
    Ok(())
}

fn check_size(bytes: usize) -> io::Result<()> {
    if bytes <= MAX_BYTES { Ok(()) } else { Err(io::Error::other(format!("they unpack to over {MAX_BYTES} bytes"))) }
}
