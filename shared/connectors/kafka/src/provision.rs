//! Bringing what is deployed in line with the pipeline files.
//!
//! What is *deployed* is what the [registry](crate::registry) has: a [`Registration`] for each table.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_formats::AvroSchema;
use tidemark_schema::{Encoding, Position, SchemaChange, Table, TableKind, Topology, WindowTopology};

use crate::registry::RegistryRecord;
use crate::topics::shared_topics;
use crate::{Cluster, KafkaError, Pending, Registration};

/// What to do about a window whose definition has changed so much that only `tidemark rebuild` can deploy it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangedWindows {
    /// Fail, and provision nothing.
    Refuse,
    /// Skip the window, which stays as it is deployed, and provision the rest.
    Leave,
}

/// The registrations, by `pipeline.table`.
type Deployed = BTreeMap<String, Registration>;

impl Cluster {
    /// Checks the pipelines against what is deployed, and only then creates and registers what is new.
    pub fn provision(&self, pipelines: &[Topology], changed: ChangedWindows) -> Result<(), KafkaError> {
        self.ensure_topics(&shared_topics())?;
        let mut deployed = self.registrations()?;
        let mut tables = Vec::new();
        let mut topics = Vec::new();
        for pipeline in pipelines {
            for table in &pipeline.ingested {
                let refused = |difference| KafkaError::Changed { table: table.handle(), difference };
                tables.push((table, schema_change(table, &deployed).map_err(refused)?));
            }
            for window in &pipeline.windows {
                match (window_changes(window, &deployed), changed) {
                    (Ok(window_tables), _) => tables.extend(window_tables),
                    (Err(_), ChangedWindows::Leave) => continue,
                    (Err(difference), _) => {
                        return Err(KafkaError::WindowChanged { window: window.table.handle(), difference });
                    }
                }
                topics.extend(window.internal_topics.iter().cloned());
            }
            topics.extend(pipeline.ingest_state_topics().cloned());
        }
        let mut records = Vec::new();
        for (table, change) in tables {
            topics.push(table.topic.clone());
            let mut registration = self.build_registration(table, &deployed)?;
            // A column that the window reads has been widened, so its results have to be computed anew.
            if change == SchemaChange::Inputs && table.kind == TableKind::Window {
                registration.pending.get_or_insert(Pending::Widened);
            }
            let previous = deployed.insert(table.handle(), registration.clone());
            if previous.as_ref() != Some(&registration) {
                records.push(RegistryRecord::Table(registration.into()));
            }
        }
        self.ensure_topics(&topics)?;
        self.register(records)
    }

    /// Whether the window differs from the deployed one, or a rebuild has begun to replace that one and has not ended.
    pub fn is_changed(&self, window: &WindowTopology) -> Result<bool, KafkaError> {
        let deployed = self.registrations()?;
        let registration = deployed.get(&window.table.handle());
        let is_under_way = registration.is_some_and(|registration| registration.pending == Some(Pending::Changed));
        Ok(is_under_way || window_changes(window, &deployed).is_err())
    }

    /// Fails if [`replace`](Self::replace) could not register the window, as when another table has its topic. It
    /// leaves Tidemark's registry alone, but does send new Avro schemas to an external one.
    pub fn check_replaceable(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let deployed = self.registrations()?;
        window.tables().try_for_each(|table| self.build_registration(table, &deployed).map(drop))
    }

    /// Records that a rebuild of the window has begun. Until it is [complete](Self::complete), processors leave the
    /// window alone, and `status` says why.
    pub fn pause(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let registration = self.registration(&window.table)?;
        let paused = registration.map(|registration| Registration { is_paused: true, ..registration });
        self.register(paused.map(|registration| RegistryRecord::Table(registration.into())))
    }

    /// Registers the new definition of a changed window, and that its messages begin at the present ends of its topics.
    /// Readers skip what is before. Nobody uses the window until it is [complete](Self::complete).
    pub fn replace(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let deployed = self.registrations()?;
        let record = |table: &Arc<Table>| {
            let id = self.identify(&table.topic)?;
            let extents = self.extents(&table.topic.name)?;
            let definition_starts = extents.iter().map(|extent| Position::new(extent.end, id)).collect();
            let registration = self.build_registration(table, &deployed)?;
            let registration = Registration { definition_starts, pending: Some(Pending::Changed), ..registration };
            Ok(RegistryRecord::Table(registration.into()))
        };
        self.register(window.tables().map(record).collect::<Result<Vec<_>, KafkaError>>()?)
    }

    /// Records that a window has been computed anew.
    pub fn complete(&self, window: &WindowTopology) -> Result<(), KafkaError> {
        let mut deployed = self.registrations()?;
        let mut records = Vec::new();
        for table in window.tables() {
            let Some(registration) = deployed.remove(&table.handle()) else { continue };
            let is_waiting = registration.pending.is_some() || registration.is_paused;
            // If yet another definition has been registered meanwhile, that one still waits for a rebuild of its own.
            if is_waiting && registration.stored_schema == table.stored_schema() {
                let completed = Registration { pending: None, is_paused: false, ..registration };
                records.push(RegistryRecord::Table(completed.into()));
            }
        }
        self.register(records)
    }

    /// Builds the table's registration, carrying over what its deployed registration has recorded.
    fn build_registration(&self, table: &Table, deployed: &Deployed) -> Result<Registration, KafkaError> {
        let previous = deployed.get(&table.handle());
        let mut registration = Registration {
            table: table.handle(),
            topic: table.topic.name.clone(),
            encoding: table.encoding,
            stored_schema: table.stored_schema(),
            schemas: previous.map(|previous| previous.schemas.clone()).unwrap_or_default(),
            is_registered_outside: previous.is_some_and(|previous| previous.is_registered_outside),
            definition_starts: previous.map(|previous| previous.definition_starts.clone()).unwrap_or_default(),
            pending: previous.and_then(|previous| previous.pending),
            is_paused: previous.is_some_and(|previous| previous.is_paused),
        };
        let shares_topic =
            |other: &&Registration| other.topic == registration.topic && other.table != registration.table;
        if let Some(other) = deployed.values().find(shares_topic) {
            let difference = format!("the topic {} belongs to {}", other.topic, other.table);
            return Err(KafkaError::Changed { table: table.handle(), difference });
        }
        if table.encoding == Encoding::Avro {
            self.add_schema(table, &mut registration, deployed)?;
        }
        Ok(registration)
    }

    /// Appends the table's Avro schema to the registration, unless it is the newest there already. Its id comes from
    /// the external schema registry if there is one, and is otherwise a hash of the schema.
    fn add_schema(
        &self,
        table: &Table,
        registration: &mut Registration,
        deployed: &Deployed,
    ) -> Result<(), KafkaError> {
        let mut current = AvroSchema::of(table)?;
        let is_known = registration.schemas.last().is_some_and(|last| last.schema == current.schema);
        match &self.schema_registry {
            Some(registry) => current.id = registry.register(&self.name(&table.topic.name), &current.schema)?,
            None if is_known => return Ok(()),
            None if registration.is_registered_outside => {
                return Err(KafkaError::NeedsRegistry { table: table.handle() });
            }
            None => {}
        }
        let collides = |other: &&Registration| {
            other.schemas.iter().any(|known| known.id == current.id && known.schema != current.schema)
        };
        if let Some(other) = deployed.values().find(collides) {
            return Err(KafkaError::SchemaIdCollision { table: table.handle(), other: other.table.clone() });
        }
        registration.is_registered_outside = self.schema_registry.is_some();
        if registration.schemas.last() != Some(&current) {
            registration.schemas.push(current);
        }
        Ok(())
    }
}

/// How a table differs from the deployed one. If that change is not allowed, the error says what differs.
fn schema_change(table: &Table, deployed: &Deployed) -> Result<SchemaChange, String> {
    match deployed.get(&table.handle()) {
        None => Ok(SchemaChange::None),
        Some(previous) if previous.topic != table.topic.name => Err(format!("its topic was {}", previous.topic)),
        Some(previous) if previous.encoding != table.encoding => Err("its topic had another `encoding`".to_owned()),
        Some(previous) => previous.stored_schema.change_to(&table.stored_schema()),
    }
}

/// The [`schema_change`] of each of a window's tables.
fn window_changes<'a>(
    window: &'a WindowTopology,
    deployed: &Deployed,
) -> Result<Vec<(&'a Arc<Table>, SchemaChange)>, String> {
    window.tables().map(|table| Ok((table, schema_change(table, deployed)?))).collect()
}
