//! Remembers where a compacted stream was last replaced. A *replacement* is the tombstone that a load under `load:
//! replace` writes into each partition, which voids the rows of earlier loads.
//!
//! Under a `primary_key` a stream's topic keeps the last row of every key, replaced or not, and only the tombstone says
//! that the rows before it are void. Compaction removes that tombstone in the end. So its offset is copied to the
//! [registry](crate::registry), and a reader that begins before that offset acts as if it had met the tombstone there.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tidemark_formats::REPLACE;
use tidemark_schema::Table;
use tidemark_workers::Workers;

use crate::read::OffsetRange;
use crate::registry::{PinnedTopic, RegistryRecord};
use crate::{Cluster, KafkaError};

const SCAN_EVERY: Duration = Duration::from_secs(3);

/// By partition, the offset of the last replacement.
pub(crate) type Replacements = BTreeMap<i32, i64>;

/// Whether the table's topic can keep replaced rows for longer than the tombstone that voids them.
fn needs_recorded_replacements(table: &Table) -> bool {
    table.has_primary_key && !table.replacing.is_empty()
}

impl Cluster {
    pub(crate) fn replacements(&self, table: &Table) -> Result<Replacements, KafkaError> {
        if !needs_recorded_replacements(table) {
            return Ok(Replacements::new());
        }
        let topic = self.identify(&table.topic)?;
        let pin = self.pinned_topic(&table.topic.name)?.filter(|pin| topic.continues(pin.id));
        Ok(pin.map(|pin| Replacements::from_iter(pin.replaced_at)).unwrap_or_default())
    }

    /// Starts a worker that records a stream's replacements, if the stream needs one. Any number of copies may run.
    pub fn record_replacements(&self, stream: &Arc<Table>, workers: &Workers) {
        if !needs_recorded_replacements(stream) {
            return;
        }
        let cluster = self.clone();
        let stream = Arc::clone(stream);
        workers.spawn(format!("{stream}.replacements"), move |worker| {
            cluster.check_pinned(&stream.topic)?;
            let mut latest = cluster.replacements(&stream)?;
            // By partition, where the next scan begins. Nothing before a recorded replacement matters.
            let mut read_to = latest.clone();
            worker.ready();
            while worker.pause(SCAN_EVERY) {
                cluster.find_replacements(&stream, &mut read_to, &mut latest)?;
                cluster.advance_replacements(&stream, &latest)?;
            }
            Ok(())
        });
    }

    /// Reads each partition from `read_to` to its end, and notes the replacements that it finds in `latest`.
    fn find_replacements(
        &self,
        stream: &Table,
        read_to: &mut BTreeMap<i32, i64>,
        latest: &mut Replacements,
    ) -> Result<(), KafkaError> {
        let mut unread = BTreeMap::new();
        for (partition, extent) in (0..).zip(self.extents(&stream.topic.name)?) {
            let first = read_to.insert(partition, extent.end).unwrap_or(extent.start);
            unread.insert(partition, OffsetRange { first, end: Some(extent.end) });
        }
        self.read_ranges(&self.name(&stream.topic.name), unread, |record| {
            if record.key == Some(REPLACE) && record.value.is_none() {
                latest.insert(record.partition, record.offset);
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Merges `latest` into the registry, keeping the higher offset of each partition. The read and the write are not
    /// atomic, so a slow copy of the service can overwrite a higher offset. A copy that knows it puts it back at its
    /// next scan.
    fn advance_replacements(&self, stream: &Table, latest: &Replacements) -> Result<(), KafkaError> {
        let Some(pin) = self.pinned_topic(&stream.topic.name)? else { return Ok(()) };
        let mut merged = Replacements::from_iter(pin.replaced_at.iter().copied());
        for (&partition, &offset) in latest {
            merged.entry(partition).and_modify(|known| *known = offset.max(*known)).or_insert(offset);
        }
        let replaced_at = Vec::from_iter(merged);
        if replaced_at == pin.replaced_at {
            return Ok(());
        }
        self.register([RegistryRecord::Topic(PinnedTopic { replaced_at, ..pin })])
    }
}
