mod aggregates;
mod behaviour;
mod many_keys;
mod property;
mod reference;
mod shapes;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use tidemark_config::Pipeline;
use tidemark_plan::Window;
use tidemark_schema::{Position, TableKind};
use tidemark_state::{Entry, Store};
use tidemark_types::{ColumnView, RowsBuilder, Timestamp, Value};

use crate::{Budget, Operator, Output, Stage};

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

fn at(second: i64) -> Value<'static> {
    Value::Timestamp(Timestamp::from_micros(second * SECOND))
}

/// What a partition of a topic holds.
#[derive(Clone)]
enum Input {
    /// With its `_source`.
    Row(Event, &'static str),
    Replacement,
    ShuffleMessage(Vec<u8>),
}

/// One partition, and the task that reads it.
struct Task {
    stage: Stage,
    partition: i32,
    log: Vec<Input>,
    applied: usize,
    operator: Operator,
    store: Store,
}

type Row = BTreeMap<String, Value<'static>>;

/// What a reader of a topic has: by key, the newest row, or only the last revision of one that has been deleted.
#[derive(Default)]
struct Reader(BTreeMap<String, (Option<Row>, i64)>);

/// Plays Kafka and the processors: feeds the operators, commits their changes, and keeps what readers would see.
struct Driver {
    window: Arc<Window>,
    /// For operators that are restored from now on.
    budget: Budget,
    tasks: Vec<Task>,
    results: Reader,
    alerts: Reader,
    /// Partitions, offsets and reasons.
    late: Vec<(i64, i64, String)>,
}

impl Reader {
    fn rows(&self) -> Vec<&Row> {
        self.0.values().filter_map(|(row, _)| row.as_ref()).collect()
    }

    fn receive(&mut self, Output { table, deleted, rows }: &Output) {
        for key in ColumnView::rows(deleted).unwrap() {
            assert!(self.0.get_mut(&format!("{key:?}")).unwrap().0.take().is_some(), "only what is there is deleted");
        }
        for cells in ColumnView::rows(rows).unwrap() {
            let row: Row = table
                .columns
                .iter()
                .zip(cells)
                .map(|(column, cell)| (column.name.clone(), cell.into_owned()))
                .collect();
            let key: Vec<_> = table.key_columns().iter().map(|column| &row[&column.name]).collect();
            let (Value::Int(revision), is_final) = (&row["revision"], row.get("final")) else { panic!("{row:?}") };
            let (before, last) = self.0.insert(format!("{key:?}"), (Some(row.clone()), *revision)).unwrap_or_default();
            assert!(*revision > last, "revisions grow");
            assert!(
                before.is_none_or(|before| before.get("final") <= is_final),
                "a final row stays so until it is deleted"
            );
        }
    }
}

impl Driver {
    /// A window of one minute by `key` over one partition, with the given further settings.
    fn new(settings: &str) -> Self {
        Self::of("topic: {partitions: 1}", &format!("tumble: 1m, by: [key], {settings}"))
    }

    fn of(stream: &str, window: &str) -> Self {
        let text = format!(
            "{{name: p, streams: {{s: {{{stream}, key: key, time: at, fields: {{key: text, at: timestamp, n: int, x: float}}}}}},
              windows: {{w: {{from: s, {window}}}}}}}"
        );
        let window =
            Pipeline::parse(&text, Path::new("test")).unwrap_or_else(|error| panic!("{error}")).windows.remove(0);
        let task = |stage, partition| {
            let store = Store::in_memory();
            let operator = Operator::restore(&window, (stage, partition), &store, Budget::default()).unwrap();
            Task { stage, partition, log: Vec::new(), applied: 0, operator, store }
        };
        let tasks =
            Stage::all(&window).flat_map(|(stage, _, count)| (0..count).map(move |each| task(stage, each))).collect();
        Self {
            window,
            budget: Budget::default(),
            tasks,
            results: Reader::default(),
            alerts: Reader::default(),
            late: Vec::new(),
        }
    }

    fn partitions(&self) -> usize {
        self.window.stream.table.topic.partitions as usize
    }

    fn publish(&mut self, source: &'static str, events: &[Event]) {
        for event in events {
            let partition = event.key.map_or(0, |key| key.bytes().map(usize::from).sum()) % self.partitions();
            self.tasks[partition].log.push(Input::Row(*event, source));
        }
    }

    /// Has a task read up to `count` messages, as long as its work stays below `most`.
    fn read(&mut self, task: usize, count: usize, most: usize) {
        let Task { partition, log, applied, operator, .. } = &mut self.tasks[task];
        let (mut rows, mut shuffle_messages) = (RowsBuilder::new(&self.window.stream.table.columns), Vec::new());
        for (offset, input) in log.iter().enumerate().skip(*applied).take(count) {
            match input {
                Input::Replacement if offset == *applied => {
                    operator.replace();
                    *applied += 1;
                }
                Input::Replacement => break,
                Input::ShuffleMessage(message) => shuffle_messages.push(message.as_slice()),
                Input::Row(Event { key, second, n, x }, source) => {
                    let fields = [(*key).into(), at(*second), n.map(Value::Int).into(), x.map(Value::Float).into()];
                    let lineage =
                        ["load".into(), Value::Int(1), Value::Null, Value::Null, (*source).into(), at(0), Value::Null];
                    rows.push(
                        fields
                            .into_iter()
                            .chain(lineage)
                            .chain([Value::Int((*partition).into()), Value::Int(offset as i64)]),
                    )
                    .unwrap();
                }
            }
        }
        let shuffle_messages =
            (!shuffle_messages.is_empty()).then(|| Arc::new(BinaryArray::from(shuffle_messages)) as ArrayRef);
        let batch = shuffle_messages
            .map_or(rows.finish(), |shuffle_messages| RecordBatch::try_from_iter([("message", shuffle_messages)]))
            .unwrap();
        if batch.num_rows() > 0 {
            *applied += operator.apply(&batch, most).unwrap();
        }
    }

    /// Returns the changes to its state.
    fn commit(&mut self, task: usize) -> Vec<Entry> {
        let Task { applied, operator, store, .. } = &mut self.tasks[task];
        let changes = operator.flush(Position { offset: *applied as i64, topic_id: None }, store).unwrap();
        store.write(&changes.state, None).unwrap();
        for output in &changes.outputs {
            match output.table.kind {
                TableKind::Window => self.results.receive(output),
                TableKind::Alerts => self.alerts.receive(output),
                _ => self.late.extend(ColumnView::rows(&output.rows).unwrap().map(|row| match row.as_slice() {
                    [.., Value::Int(partition), Value::Int(offset), Value::Text(why)] => {
                        (*partition, *offset, why.to_string())
                    }
                    other => panic!("{other:?}"),
                })),
            }
        }
        let first = self.partitions();
        changes
            .shuffle_messages
            .into_iter()
            .for_each(|(to, message)| self.tasks[first + to as usize].log.push(Input::ShuffleMessage(message)));
        changes.state
    }

    /// Every task reads to its end and commits. With `now`, each is idle at that second.
    fn drain(&mut self, now: Option<i64>) {
        for task in 0..self.tasks.len() {
            while self.tasks[task].applied < self.tasks[task].log.len() {
                self.read(task, usize::MAX, usize::MAX);
            }
            now.inspect(|now| _ = self.idle_at(task, *now));
            self.commit(task);
            while self.tasks[task].operator.is_behind() {
                self.commit(task);
            }
        }
    }

    fn feed(&mut self, events: &[Event]) {
        self.publish("http", events);
        self.drain(None);
    }

    fn idle_at(&mut self, task: usize, second: i64) -> bool {
        self.tasks[task].operator.close_idle(Timestamp::from_micros(second * SECOND))
    }

    /// Loses whatever was not committed.
    fn crash(&mut self, task: usize) {
        let task = &mut self.tasks[task];
        task.operator =
            Operator::restore(&self.window, (task.stage, task.partition), &task.store, self.budget).unwrap();
        task.applied = task.operator.position().offset as usize;
    }

    /// The first column of `select` in a row, and whether the row is final.
    fn result(&self, key: &str, start: i64) -> (Value<'static>, bool) {
        let is_it =
            |row: &&Row| row.get("key").is_none_or(|own| *own == key.into()) && row["window_start"] == at(start);
        let row = self.results.rows().into_iter().find(is_it).unwrap();
        (row[&self.window.select[0].0.name].clone(), row["final"] == Value::Bool(true))
    }

    /// How many entries of one kind the first task has stored.
    fn stored(&self, kind: u8) -> usize {
        self.tasks[0].store.entries().unwrap().iter().filter(|entry| entry.key[0] == kind).count()
    }
}
