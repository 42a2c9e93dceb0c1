//! Measuring a table for its checks.

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use tidemark_config::{Expectation, Finding, Judgement, Measure, Product};
use tidemark_delta::{Session, Staged};
use tidemark_types::{Span, Timestamp, Type, Value, View, printable};

use crate::snapshot::Snapshot;
use crate::verdict::Verdict;
use crate::{ModelError, Settings};

const MAX_EXAMPLE_BYTES: usize = 100;
/// The cause may have been the store's, and pass.
const RETRY_BROKEN_AFTER: Span = Span::seconds(60);

/// The rows that are checked.
pub(crate) struct Subject<'a> {
    pub product: &'a Product,
    /// As in a [`Pin`](crate::snapshot::Pin).
    pub content: &'a str,
    pub changed_at: Option<Timestamp>,
    pub version: Option<u64>,
    /// For rows that are not in the table yet.
    pub staged: Option<&'a [Staged]>,
}

impl Subject<'_> {
    /// A check that cannot be measured has failed: a gate that is broken stays shut.
    pub async fn judge(
        &self,
        settings: &Settings,
        snapshot: &Snapshot,
        before: Option<&Verdict>,
    ) -> Result<Verdict, ModelError> {
        let product = self.product;
        let mut verdict = Verdict::new(Verdict::key(product, self.content, snapshot)?);
        for expectation in &product.expectations {
            let (measure, now) = (self.measure(expectation, settings, snapshot).await, Timestamp::now());
            let Judgement { passed, observed, detail, expires } = match measure {
                Ok(measure) => expectation.judge(&measure, now),
                Err(error) => {
                    let (detail, expires) = (format!("it cannot be measured: {error}"), Some(now + RETRY_BROKEN_AFTER));
                    Judgement { passed: false, observed: None, detail, expires }
                }
            };
            let mut earlier = before.iter().flat_map(|verdict| &verdict.findings);
            verdict.expires = verdict.expires.into_iter().chain(expires).min();
            verdict.findings.push(Finding {
                id: uuid::Uuid::now_v7().to_string(),
                run_id: product.model.is_some().then(|| self.content.to_owned()),
                table: product.table.name.clone(),
                version: self.version,
                name: expectation.name.clone(),
                kind: expectation.kind.to_owned(),
                on_fail: expectation.on_fail,
                passed,
                observed,
                detail: printable(detail.as_bytes()),
                checked_at: now,
                is_news: !passed && !earlier.any(|it| it.name == expectation.name && !it.passed),
            });
        }
        Ok(verdict)
    }

    async fn measure(
        &self,
        check: &Expectation,
        settings: &Settings,
        snapshot: &Snapshot,
    ) -> Result<Measure, ModelError> {
        let Some(sql) = &check.sql else { return Ok(Measure { latest: self.changed_at, ..Measure::default() }) };
        let measuring = async |session: &Session| {
            let batches: Vec<_> = session.run(sql).await?.try_collect().await?;
            batches.iter().find(|rows| rows.num_rows() > 0).map_or(Ok(Measure::default()), read)
        };
        snapshot.work(settings, (&self.product.table, self.staged), &check.reads, measuring).await
    }
}

fn read(row: &RecordBatch) -> Result<Measure, ModelError> {
    let cell = |index: usize, ty: Type| -> Result<Value<'static>, ModelError> {
        Ok(View::new(&arrow::compute::cast(row.column(index), &ty.arrow())?)?.get(0).into_owned())
    };
    let count = |cell| if let Value::Int(count) = cell { count } else { 0 };
    let example = match cell(2, Type::Text)? {
        Value::Text(text) => Some(text[..text.floor_char_boundary(MAX_EXAMPLE_BYTES)].to_owned()),
        _ => None,
    };
    let (checked, failed) = (count(cell(0, Type::Int)?), count(cell(1, Type::Int)?));
    Ok(Measure { checked, failed, example, latest: cell(3, Type::Timestamp)?.instant() })
}
