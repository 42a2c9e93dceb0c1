//! Group keys: the values of a window's `by` as bytes, each value in postcard, one after the other.

use std::ops::Deref;

use arrow::array::{Array, ArrayRef};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;
use tidemark_types::{ColumnView, Value};

use crate::WindowError;

/// Postcard's variant number for [`Value::Text`].
const TEXT: u8 = 1;

/// The key of one group. Most keys are short and held inline, so sorting them follows no pointers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct GroupKey(SmallVec<[u8; 24]>);

/// The group key of each row of a batch.
#[derive(Default)]
pub(crate) struct GroupKeys {
    bytes: Vec<u8>,
    /// Where each key begins, and then where the last ends.
    bounds: Vec<usize>,
}

impl From<&[u8]> for GroupKey {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl Deref for GroupKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for GroupKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for GroupKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::from)
    }
}

impl GroupKeys {
    /// Encodes every row's key, to the same bytes as [`encode_key`].
    pub fn encode(columns: &[ArrayRef], rows: usize) -> Result<Self, WindowError> {
        let views = columns.iter().map(|column| ColumnView::new(column)).collect::<Result<Vec<_>, _>>()?;
        let mut bytes = Vec::with_capacity(8 * rows * views.len());
        let mut bounds = vec![0; rows + 1];
        for (row, end) in bounds[1..].iter_mut().enumerate() {
            for view in &views {
                match view {
                    ColumnView::Text(texts) if texts.is_valid(row) && texts.value(row).len() < 0x80 => {
                        bytes.extend([TEXT, texts.value(row).len() as u8]);
                        bytes.extend_from_slice(texts.value(row).as_bytes());
                    }
                    other => bytes = postcard::to_extend(&other.get(row), bytes)?,
                }
            }
            *end = bytes.len();
        }
        Ok(Self { bytes, bounds })
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.bounds[row]..self.bounds[row + 1]]
    }
}

#[inline]
pub(crate) fn encode_key<'a>(
    values: impl Iterator<Item = Value<'a>>,
    mut into: Vec<u8>,
) -> Result<Vec<u8>, WindowError> {
    into.clear();
    for value in values {
        into = postcard::to_extend(&value, into)?;
    }
    Ok(into)
}

pub(crate) fn decode_key(by: &[u8]) -> Result<Vec<Value<'_>>, WindowError> {
    let mut values = Vec::new();
    decode_key_into(by, &mut values)?;
    Ok(values)
}

pub(crate) fn decode_key_into<'a>(mut by: &'a [u8], values: &mut Vec<Value<'a>>) -> Result<(), WindowError> {
    while !by.is_empty() {
        let (value, rest) = match by {
            // Borrows the text, which serde would copy.
            [TEXT, text @ ..] => postcard::take_from_bytes::<&str>(text).map(|(text, rest)| (text.into(), rest))?,
            other => postcard::take_from_bytes(other)?,
        };
        values.push(value);
        by = rest;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Int64Array, StringArray};

    use super::*;

    #[test]
    fn a_batch_is_encoded_as_its_rows_are() {
        let texts = [None, Some(String::new()), Some("x".repeat(127)), Some("é".repeat(64))];
        let columns: [ArrayRef; 2] = [
            Arc::new(StringArray::from_iter(texts)),
            Arc::new(Int64Array::from(vec![Some(-1), None, Some(300), None])),
        ];
        let all = GroupKeys::encode(&columns, 4).unwrap();
        for row in 0..4 {
            let values = Vec::from_iter(columns.iter().map(|column| ColumnView::new(column).unwrap().get(row)));
            assert_eq!(all.get(row), encode_key(values.iter().cloned(), Vec::new()).unwrap());
            assert_eq!(decode_key(all.get(row)).unwrap(), values);
        }
    }
}
