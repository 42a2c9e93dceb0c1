//! Takes records that have keys (JSON objects or Arrow batches) and gives their columns.

use indexmap::IndexMap;

use super::InferredSchema;
use crate::container::Part;
use crate::json::{self, Fit, Framing, Located, WHOLE};
use crate::plan::{Syntax, Text};
use crate::typed::{json_object, refuse_arrow_error};
use crate::{Limits, ReadError, Refusal, ascii_words};

/// A key with one of these words describes an API's response, and not the data in it.
const WRAPPER_WORDS: &str = "count total page pages next previous prev offset limit size cursor token status success ok \
    error errors message code version meta metadata links self href url request trace took generated more type kind \
    object schema odata api pagination paging";
const IDENTITY_WORDS: [&str; 5] = ["id", "uuid", "number", "no", "nr"];

/// For each path, whether it has had a value.
#[derive(Default)]
struct SeenPaths(IndexMap<String, bool>);

/// Scores an object as a record, for [`json::locate`], when there are no fields to compare its keys with. `object` is
/// either the whole document or the first item of one of its arrays.
///
/// An item scores its size, so that the array with the largest items is chosen. The document scores only if it is a
/// record by itself: one of Connect's envelopes, or an object with a key like `order_id`. It then claims to have the
/// fields, so that an order is preferred to the array of its line items.
pub(super) fn fit(head: &[u8], object: &[u8]) -> Fit {
    // Each object is a slice of the head, and only the document begins where the head does.
    if object.as_ptr() != head.trim_ascii_start().as_ptr() {
        return Fit { score: object.len(), ..Fit::default() };
    }
    let is_identity =
        |key: &String| ascii_words(key).last().is_some_and(|word| IDENTITY_WORDS.contains(&word.as_str()));
    let is_record =
        json::is_envelope(object) || data_keys(object).iter().any(|key| !key.contains('.') && is_identity(key));
    Fit { score: usize::from(is_record), has_most_fields: is_record, has_all_required: true }
}

/// The paths of a document's values, without its arrays, and without paths that have one of the [`WRAPPER_WORDS`].
fn data_keys(document: &[u8]) -> Vec<String> {
    let is_of_a_wrapper =
        |path: &str| ascii_words(path).iter().any(|word| WRAPPER_WORDS.split(' ').any(|known| known == word));
    let leaves = json::leaves(document).into_iter();
    leaves.filter(|(path, value)| !value.starts_with('[') && !is_of_a_wrapper(path)).map(|(path, _)| path).collect()
}

pub(super) fn of_json(text: &Text, head: &[u8], located: Located) -> Result<InferredSchema, ReadError> {
    let Located { json, passed_over } = located;
    let mut doubts = Vec::new();
    let records = match (&json.framing, passed_over) {
        (Framing::Array { path, .. }, _) if !path.is_empty() => {
            if !data_keys(head).is_empty() {
                doubts.push(format!(
                    "The rows were taken from `{path}`. If the document is one row, set `records: {WHOLE}`."
                ));
            }
            Some(path.clone())
        }
        (_, Some(array)) if !json::is_envelope(head) => {
            doubts.push(format!(
                "The document was taken as one row. If the rows are in `{array}`, set `records` to that."
            ));
            Some(WHOLE.to_owned())
        }
        _ => None,
    };
    let mut paths = SeenPaths::default();
    let mut reader = Syntax::Json(json).records(text.window()?, None, text.limits)?;
    while let Some(record) = reader.next(&|_, _| false)? {
        paths.add(record.raw, record.line, text.limits)?;
    }
    Ok(InferredSchema { columns: paths.columns()?, has_header: true, records, doubts, ..InferredSchema::default() })
}

pub(super) fn of_batches(part: &Part, limits: Limits) -> Result<Vec<String>, ReadError> {
    let mut paths = SeenPaths::default();
    let mut line = 0;
    for rows in part.batches(limits)? {
        let rows = rows?;
        // Only a nested column can have other paths in another row.
        let is_flat = rows.columns().iter().all(|column| !column.data_type().is_nested());
        let rows_to_read = if is_flat { rows.num_rows().min(1) } else { rows.num_rows() };
        for row in 0..rows_to_read {
            let record = json_object(&rows, row).map_err(refuse_arrow_error)?;
            paths.add(&record, line + 1 + row as u64, limits)?;
        }
        line += rows.num_rows() as u64;
    }
    Ok(paths.columns()?)
}

impl SeenPaths {
    fn add(&mut self, record: &[u8], line: u64, limits: Limits) -> Result<(), Refusal> {
        for (path, value) in json::leaves(record) {
            *self.0.entry(path).or_default() |= value != "null";
        }
        if self.0.len() > limits.columns {
            Err(Refusal::TooManyColumns { line, limit: limits.columns })
        } else {
            Ok(())
        }
    }

    /// The paths that are columns, in the order in which they first appeared.
    fn columns(&self) -> Result<Vec<String>, Refusal> {
        // An object that is null in some records is no column itself.
        let is_parent = |path: &String| {
            self.0.keys().any(|other| other.strip_prefix(path.as_str()).is_some_and(|rest| rest.starts_with('.')))
        };
        let columns = self.0.iter().filter(|(path, has_value)| **has_value || !is_parent(path));
        let columns: Vec<_> = columns.map(|(path, _)| path.clone()).collect();
        if columns.is_empty() { Err(Refusal::Empty) } else { Ok(columns) }
    }
}
