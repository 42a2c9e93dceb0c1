//! Takes the rejects to replay and gives those that are outdated. Under a primary key a replayed row becomes the
//! newest, so it must not be replayed over a row that came after it.

use std::collections::{HashMap, HashSet};

use arrow::array::RecordBatch;
use tidemark_files::{Load, Options, Origin, Survey};
use tidemark_schema::{LoadSource, columns, quote};
use tidemark_types::Timestamp;

use crate::{Rejects, ReplayBatch, Result, as_texts};

/// The ids of the rejects in `batches` whose key has a later row.
pub(crate) fn find(rejects: &Rejects<'_>, batches: &[ReplayBatch], options: &Options) -> Result<HashSet<String>> {
    let stream = rejects.stream;
    let table = &stream.table;
    let mut outdated = HashSet::new();
    if !table.has_primary_key {
        return Ok(outdated);
    }
    let mut ids_by_key = HashMap::<_, Vec<_>>::new();
    for batch in batches {
        let input = batch.input()?;
        let load =
            Load::new(uuid::Uuid::nil(), stream, Origin::of(LoadSource::Replay, None, &input, Timestamp::now())?);
        // A batch that is refused here will also be refused when it is loaded.
        let Ok(survey) = Survey::of(stream, &input, &load, options) else { continue };
        // A batch always fits in one chunk.
        for (key, id) in keys_and_ids(&table.key, &survey.reader()?.next_chunk(&load)?.rows)? {
            ids_by_key.entry(key).or_default().push(id);
        }
    }
    if ids_by_key.is_empty() {
        return Ok(outdated);
    }
    let key: Vec<_> = table.key.iter().map(|name| quote(name)).collect();
    // The table shows each key's newest row. This gives that row an id like a reject's: where it first came in.
    let origin = "coalesce(_replay_of, _load_id || ':' || _line) AS _replay_of";
    let sql = format!("SELECT {}, {origin} FROM {}", key.join(", "), table.sql_name());
    rejects.batches(&sql, |rows| {
        for (key, newest) in keys_and_ids(&table.key, &rows)? {
            if let Some(ids) = ids_by_key.remove(&key) {
                outdated.extend(ids.into_iter().filter(|id| arrival_order(id) < arrival_order(&newest)));
            }
        }
        Ok(())
    })?;
    Ok(outdated)
}

/// Returns the load and line of a reject's id, which order rows by arrival, because load ids sort by their time.
fn arrival_order(id: &str) -> Option<(&str, u64)> {
    id.split_once(':').and_then(|(load, line)| Some((load, line.parse().ok()?)))
}

/// Returns, for each row, the values of its `key` columns and the `LOAD:LINE` in its `_replay_of`.
fn keys_and_ids(key: &[String], rows: &RecordBatch) -> Result<Vec<(Vec<String>, String)>> {
    let names = key.iter().map(String::as_str).chain([columns::REPLAY_OF]);
    let indices = names.map(|name| rows.schema_ref().index_of(name)).collect::<std::result::Result<Vec<_>, _>>()?;
    let texts = as_texts(rows.project(&indices)?.columns())?;
    let row = |row| {
        let mut cells: Vec<_> = texts.iter().map(|column| column.value(row).to_owned()).collect();
        let id = cells.pop().unwrap_or_default();
        (cells, id)
    };
    Ok((0..rows.num_rows()).map(row).collect())
}
