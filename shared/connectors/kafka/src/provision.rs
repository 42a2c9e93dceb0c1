//! Bringing what is deployed in line with the pipeline files.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_formats::AvroSchema;
use tidemark_schema::{Encoding, Position, SchemaChange, Table, TableKind, Topology, WindowTopology};

use crate::registry::Record;
use crate::topics::shared_topics;
use crate::{Cluster, KafkaError, Pending, Registration};

/// What to do about a window that is not the one that is deployed under its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangedWindows {
    Refuse,
    Leave,
}

type Deployed = BTreeMap<String, Registration>;

impl Cluster {
    /// Checks the pipelines against what is deployed, and only then creates and registers what is new.
    pub fn provision(&self, pipelines: &[Topology], changed: ChangedWindows) -> Result<(), KafkaError> {
        self.ensure_topics(&shared_topics())?;
        let mut deployed = self.registrations()?;
        let (mut tables, mut topics) = (Vec::new(), Vec::new());
        for pipeline in pipelines {
            for table in &pipeline.ingested {
                let refused = |difference| KafkaError::Changed { table: table.handle(), difference };
                tables.push((table, change(table, &deployed).map_err(refused)?));
            }
            for window in &pipeline.windows {
                match (changes(window, &deployed), changed) {
                    (Ok(own), _) => tables.extend(own),
                    (Err(_), ChangedWindows::Leave) => continue,
                    (Err(difference), _) => {
                        return Err(KafkaError::WindowChanged { window: window.table.handle(), difference });
                    }
                }
                topics.extend(window.internal_topics.iter().cloned());
            }
            topics.extend(pipeline.ingest_state_topics().cloned());
        }
        let mut news = Vec::new();
        for (table, change) in tables {
            topics.push(table.topic.clone());
            let mut registration = self.describe_table(table, &deployed)?;
            if change == SchemaChange::Inputs && table.kind == TableKind::Window {
                registration.pending.get_or_insert(Pending::Widened);
            }
            if deployed.insert(table.handle(), registration.clone()).as_ref() != Some(&registration) {
                news.push(Record::Table(registration.into()));
            }
        }
        self.ensure_topics(&topics)?;
        self.register(news)
    }

    /// Whether the window is not the one that is deployed, or has not quite taken its place.
    pub fn is_changed(&self, window: &WindowTopology) -> Result<bool, KafkaError> {
        let deployed = self.registrations()?;
        let is_under_way = deployed.get(&window.table.handle()).is_some_and(|it| it.pending == Some(Pending::Changed));
        Ok(is_under_way || changes(window, &deployed).is_err())
    }

    /// Fails if a changed window could not be registered.
    pub fn check_replaceable(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let deployed = self.registrations()?;
        window.tables().try_for_each(|table| self.describe_table(table, &deployed).map(drop))
    }

    /// Records that a rebuild has begun, so that processors and `status` say so until it is [complete](Self::complete).
    pub fn pause(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let paused = self.registration(&window.table)?.map(|found| Registration { is_paused: true, ..found });
        self.register(paused.map(|registration| Record::Table(registration.into())))
    }

    /// Registers a changed window from the present ends of its topics on. Nobody uses it until it is
    /// [complete](Self::complete).
    pub fn replace(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let deployed = self.registrations()?;
        let record = |table: &Arc<Table>| {
            let id = self.identify(&table.topic)?;
            let since = self.extents(&table.topic.name)?.iter().map(|extent| Position::new(extent.end, id)).collect();
            let registration =
                Registration { since, pending: Some(Pending::Changed), ..self.describe_table(table, &deployed)? };
            Ok(Record::Table(registration.into()))
        };
        self.register(window.tables().map(record).collect::<Result<Vec<_>, KafkaError>>()?)
    }

    /// Records that a window has been computed anew.
    pub fn complete(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let mut deployed = self.registrations()?;
        let own = window
            .tables()
            .filter_map(|table| deployed.remove(&table.handle()).filter(|it| it.outline == table.outline()));
        let waiting = own.filter(|registration| registration.pending.is_some() || registration.is_paused);
        let done = waiting.map(|registration| Registration { pending: None, is_paused: false, ..registration });
        self.register(done.map(|registration| Record::Table(registration.into())))
    }

    /// The table's registration, with what it takes over from the one before.
    fn describe_table(&self, table: &Table, deployed: &Deployed) -> Result<Registration, KafkaError> {
        let before = deployed.get(&table.handle());
        let mut registration = Registration {
            table: table.handle(),
            topic: table.topic.name.clone(),
            encoding: table.encoding,
            outline: table.outline(),
            schemas: before.map(|before| before.schemas.clone()).unwrap_or_default(),
            is_registered_outside: before.is_some_and(|before| before.is_registered_outside),
            since: before.map(|before| before.since.clone()).unwrap_or_default(),
            pending: before.and_then(|before| before.pending),
            is_paused: before.is_some_and(|before| before.is_paused),
        };
        if let Some(other) =
            deployed.values().find(|other| other.topic == registration.topic && other.table != registration.table)
        {
            let difference = format!("the topic {} belongs to {}", other.topic, other.table);
            return Err(KafkaError::Changed { table: table.handle(), difference });
        }
        if table.encoding == Encoding::Avro {
            self.add_schema(table, &mut registration, deployed)?;
        }
        Ok(registration)
    }

    fn add_schema(
        &self,
        table: &Table,
        registration: &mut Registration,
        deployed: &Deployed,
    ) -> Result<(), KafkaError> {
        let mut own = AvroSchema::of(table)?;
        let is_known = registration.schemas.last().is_some_and(|last| last.schema == own.schema);
        match &self.schema_registry {
            Some(registry) => own.id = registry.register(&self.name(&table.topic.name), &own.schema)?,
            None if is_known => return Ok(()),
            None if registration.is_registered_outside => {
                return Err(KafkaError::NeedsRegistry { table: table.handle() });
            }
            None => {}
        }
        let collides =
            |other: &&Registration| other.schemas.iter().any(|it| it.id == own.id && it.schema != own.schema);
        if let Some(other) = deployed.values().find(collides) {
            return Err(KafkaError::SchemaIdCollision { table: table.handle(), other: other.table.clone() });
        }
        registration.is_registered_outside = self.schema_registry.is_some();
        if registration.schemas.last() != Some(&own) {
            registration.schemas.push(own);
        }
        Ok(())
    }
}

/// The error says what differs.
fn change(table: &Table, deployed: &Deployed) -> Result<SchemaChange, String> {
    match deployed.get(&table.handle()) {
        None => Ok(SchemaChange::None),
        Some(before) if before.topic != table.topic.name => Err(format!("its topic was {}", before.topic)),
        Some(before) if before.encoding != table.encoding => Err("its topic had another `encoding`".to_owned()),
        Some(before) => before.outline.change_to(&table.outline()),
    }
}

fn changes<'a>(window: &'a WindowTopology, deployed: &Deployed) -> Result<Vec<(&'a Arc<Table>, SchemaChange)>, String> {
    window.tables().map(|table| Ok((table, change(table, deployed)?))).collect()
}
