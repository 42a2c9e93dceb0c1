mod behaviour;
mod property;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use tidemark_pipeline::{Pipeline, Position, Window};
use tidemark_store::Store;
use tidemark_values::{RowsBuilder, Timestamp, Value, View};

use crate::Operator;

const SECOND: i64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
struct Event {
    key: Option<&'static str>,
    second: i64,
    n: Option<i64>,
    x: Option<f64>,
}

fn event(key: &'static str, second: i64, n: i64) -> Event {
    Event { key: Some(key), second, n: Some(n), x: None }
}

/// The newest revision of a window's row.
#[derive(Clone, Debug, PartialEq)]
struct Outcome {
    aggregates: Vec<Value<'static>>,
    is_final: bool,
    revision: i64,
    error: Value<'static>,
}

/// Plays the processor: feeds an operator, commits its changes, and keeps what a reader of the output would see.
struct Driver {
    window: Arc<Window>,
    store: Store,
    operator: Operator,
    offset: i64,
    results: BTreeMap<(Option<String>, i64), Outcome>,
    /// The last revision of each key that has been deleted.
    deleted: BTreeMap<(Option<String>, i64), i64>,
    /// Offsets and reasons.
    late: Vec<(i64, String)>,
}

impl Driver {
    /// A window of one minute by `key`, with the given further settings.
    fn new(settings: &str) -> Self {
        Self::of_stream("load: append", settings)
    }

    fn of_stream(stream: &str, settings: &str) -> Self {
        let text = format!(
            "{{name: p, streams: {{s: {{{stream}, time: at, fields: {{key: text, at: timestamp, n: int, x: float}}}}}},
              windows: {{w: {{from: s, tumble: 1m, by: [key], {settings}}}}}}}"
        );
        let window = Pipeline::parse(&text, Path::new("test")).unwrap().windows.remove(0);
        let store = Store::in_memory().unwrap();
        let operator = Operator::restore(Arc::clone(&window), &store).unwrap();
        Self {
            window,
            store,
            operator,
            offset: 0,
            results: BTreeMap::new(),
            deleted: BTreeMap::new(),
            late: Vec::new(),
        }
    }

    fn apply(&mut self, events: &[Event]) {
        self.apply_from("http", events);
    }

    fn apply_from(&mut self, source: &str, events: &[Event]) {
        let mut rows = RowsBuilder::new(&self.window.stream.table.columns);
        for event in events {
            let at = Value::Timestamp(Timestamp::from_micros(event.second * SECOND));
            let (n, x) = (event.n.map_or(Value::Null, Value::Int), event.x.map_or(Value::Null, Value::Float));
            let lineage =
                ["load".into(), Value::Int(1), Value::Null, Value::Null, source.into(), at.clone(), Value::Null];
            let position = [Value::Int(0), Value::Int(self.offset)];
            rows.push([event.key.into(), at, n, x].into_iter().chain(lineage).chain(position)).unwrap();
            self.offset += 1;
        }
        self.operator.apply(&rows.finish().unwrap(), &self.store).unwrap();
    }

    fn commit(&mut self) {
        let changes = self.operator.flush(Position { offset: self.offset, topic_id: None }, &self.store).unwrap();
        self.store.write(&changes.state, None).unwrap();
        let views = View::all(&changes.rows).unwrap();
        for row in 0..changes.rows.num_rows() {
            self.receive(&views.iter().map(|view| view.get(row).into_owned()).collect::<Vec<_>>());
        }
        let keys = View::all(&changes.deleted).unwrap();
        for row in 0..changes.deleted.num_rows() {
            let name = if let Value::Text(key) = keys[0].get(row) { Some(key.to_string()) } else { None };
            let key = (name, keys[1].get(row).instant().unwrap().micros() / SECOND);
            self.deleted.extend(self.results.remove_entry(&key).map(|(key, outcome)| (key, outcome.revision)));
        }
        for late in &changes.late {
            let (View::Int(offsets), View::Text(reasons)) =
                (View::named(late, "_offset").unwrap(), View::named(late, "_reason").unwrap())
            else {
                panic!("wrong types")
            };
            self.late.extend(offsets.iter().zip(reasons).map(|(offset, why)| (offset.unwrap(), why.unwrap().into())));
        }
    }

    fn receive(&mut self, row: &[Value<'static>]) {
        let [key, Value::Timestamp(start), _, aggregates @ .., Value::Bool(is_final), Value::Int(revision), error] =
            row
        else {
            panic!("not a window's row: {row:?}")
        };
        let key = if let Value::Text(key) = key { Some(key.to_string()) } else { None };
        let outcome =
            Outcome { aggregates: aggregates.to_vec(), is_final: *is_final, revision: *revision, error: error.clone() };
        let key = (key, start.micros() / SECOND);
        assert!(self.deleted.get(&key) < Some(revision), "a key that comes back has a higher revision");
        let before = self.results.insert(key, outcome);
        let first = if self.window.stream.table.replacing.is_empty() { 1 } else { *revision };
        assert_eq!(*revision, before.as_ref().map_or(first, |before| before.revision + 1), "revisions count up");
        assert!(*is_final || before.is_none_or(|before| !before.is_final), "a final row stays final");
    }

    fn feed(&mut self, events: &[Event]) {
        self.apply(events);
        self.commit();
    }

    fn idle_at(&mut self, second: i64) -> bool {
        self.operator.close_idle(Timestamp::from_micros(second * SECOND))
    }

    /// Loses whatever was not committed.
    fn crash(&mut self) {
        self.operator = Operator::restore(Arc::clone(&self.window), &self.store).unwrap();
        self.offset = self.operator.position().offset;
    }

    /// The first aggregate of a row, and whether the row is final.
    fn result(&self, key: &str, start: i64) -> (Value<'static>, bool) {
        let outcome = &self.results[&(Some(key.to_owned()), start)];
        (outcome.aggregates[0].clone(), outcome.is_final)
    }
}
