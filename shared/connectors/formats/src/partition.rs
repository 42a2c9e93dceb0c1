//! Which partition a row belongs to, by the hash of its key, as Kafka's Java client would choose. It is computed here
//! because `tidemark run` needs the answer without a Kafka client.

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use tidemark_schema::Table;

/// The partition of each row of a stream. Rows without a key all go to partition 0, so that one window task sees them
/// all.
pub fn partitions(table: &Table, rows: &RecordBatch) -> Result<Vec<i32>, ArrowError> {
    Ok(keys(table, rows)?.iter().map(|key| partition(key.map(str::as_bytes), table)).collect())
}

/// The key of each row of a stream, as text. A key of several columns is a JSON object.
pub(crate) fn keys(table: &Table, rows: &RecordBatch) -> Result<StringArray, ArrowError> {
    let Some(name) = table.key.first() else { return Ok(StringArray::new_null(rows.num_rows())) };
    if table.key.len() > 1 {
        let objects = crate::json::keys(table, rows)?;
        return Ok(objects.iter().map(|object| std::str::from_utf8(object).ok()).collect());
    }
    let column = rows.column(rows.schema_ref().index_of(name)?);
    Ok(cast(column, &DataType::Utf8)?.as_string().clone())
}

pub(crate) fn partition(key: Option<&[u8]>, table: &Table) -> i32 {
    key.map_or(0, |key| (murmur2(key) & 0x7fff_ffff).cast_signed() % table.topic.partitions)
}

/// MurmurHash2 with the seed of Kafka's Java client.
fn murmur2(key: &[u8]) -> u32 {
    const MULTIPLIER: u32 = 0x5bd1_e995;
    let fold = |value: u32, shift: u32| (value ^ (value >> shift)).wrapping_mul(MULTIPLIER);
    let (words, tail) = key.as_chunks();
    let mut hash = words.iter().fold(0x9747_b28c ^ key.len() as u32, |hash, word| {
        hash.wrapping_mul(MULTIPLIER) ^ fold(u32::from_le_bytes(*word).wrapping_mul(MULTIPLIER), 24)
    });
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte));
        hash = (hash ^ word).wrapping_mul(MULTIPLIER);
    }
    hash = fold(hash, 13);
    hash ^ (hash >> 15)
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_hash_as_in_the_java_client() {
        let hashes =
            ["21", "foobar", "a-little-bit-long-string", "abc"].map(|key| super::murmur2(key.as_bytes()).cast_signed());
        assert_eq!(hashes, [-973_932_308, -790_332_482, -985_981_536, 479_470_107]);
    }
}
