//! The streams that are looked up, as the lake has them.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use tidemark_delta::Lake;
use tidemark_files::Dimension;
use tidemark_plan::Stream;
use tidemark_schema::Table;

/// By the stream that looks, with the name of the one that each is of.
#[derive(Default)]
pub struct Dimensions(HashMap<String, Vec<(String, Dimension)>>);

impl Dimensions {
    pub async fn of(&mut self, stream: &Stream, lake: &Lake, scratch: &Path) -> Result<Vec<Dimension>> {
        if !self.0.contains_key(&stream.table.name) {
            let mut all = Vec::new();
            for lookup in &stream.lookups {
                let (mut dimension, table) = (Dimension::default(), lake.writer(&lookup.from).await?);
                for files in table.log().file_groups() {
                    for rows in table.reader().in_order(&files, scratch).await? {
                        dimension.add(lookup, &rows?)?;
                    }
                }
                all.push((lookup.from.name.clone(), dimension));
            }
            self.0.insert(stream.table.name.clone(), all);
        }
        Ok(self.0[&stream.table.name].iter().map(|(_, dimension)| dimension.clone()).collect())
    }

    /// For a stream that is about to get rows.
    pub fn forget(&mut self, stream: &Table) {
        self.0.retain(|_, all| all.iter().all(|(from, _)| *from != stream.name));
    }
}
