//! Takes a table's rows, runs its checks on them, and gives their results as a [`Verdict`].

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use tidemark_config::{CheckOutcome, Expectation, Finding, Measurement, Product};
use tidemark_delta::{Session, StagedFile};
use tidemark_types::{ColumnView, Span, Timestamp, Type, Value, printable};

use crate::snapshot::Snapshot;
use crate::verdict::Verdict;
use crate::{ModelError, Settings};

const MAX_EXAMPLE_BYTES: usize = 100;
/// When to measure again after a check could not be measured. The cause may be a temporary failure of the store.
const REMEASURE_DELAY: Span = Span::seconds(60);

/// The rows that are checked.
pub(crate) struct CheckTarget<'a> {
    pub product: &'a Product,
    /// The id of the rows, as in a [`PinnedTable`](crate::snapshot::PinnedTable).
    pub content_id: &'a str,
    pub changed_at: Option<Timestamp>,
    pub version: Option<u64>,
    /// A model's new rows, which are checked in place of the table's before they are published. They have no `version`.
    pub staged: Option<&'a [StagedFile]>,
}

impl CheckTarget<'_> {
    /// Runs every check. A check that cannot be measured fails, so that a broken check lets no rows through. `previous`
    /// only serves to tell which checks have newly begun to fail.
    pub async fn judge(
        &self,
        settings: &Settings,
        snapshot: &Snapshot,
        previous: Option<&Verdict>,
    ) -> Result<Verdict, ModelError> {
        let product = self.product;
        let mut verdict = Verdict::new(Verdict::key(product, self.content_id, snapshot)?);
        for expectation in &product.expectations {
            let measure = self.measure(expectation, settings, snapshot).await;
            let now = Timestamp::now();
            let CheckOutcome { passed, observed, detail, expires } = match measure {
                Ok(measure) => expectation.judge(&measure, now),
                Err(error) => {
                    let detail = format!("it cannot be measured: {error}");
                    let expires = Some(now + REMEASURE_DELAY);
                    CheckOutcome { passed: false, observed: None, detail, expires }
                }
            };
            let is_same_failure = |finding: &Finding| finding.name == expectation.name && !finding.passed;
            let failed_before = previous.is_some_and(|verdict| verdict.findings.iter().any(is_same_failure));
            verdict.expires = verdict.expires.into_iter().chain(expires).min();
            verdict.findings.push(Finding {
                id: uuid::Uuid::now_v7().to_string(),
                run_id: product.model.is_some().then(|| self.content_id.to_owned()),
                table: product.table.name.clone(),
                version: self.version,
                name: expectation.name.clone(),
                kind: expectation.kind.to_owned(),
                on_fail: expectation.on_fail,
                passed,
                observed,
                detail: printable(detail.as_bytes()),
                checked_at: now,
                is_newly_failing: !passed && !failed_before,
            });
        }
        Ok(verdict)
    }

    async fn measure(
        &self,
        check: &Expectation,
        settings: &Settings,
        snapshot: &Snapshot,
    ) -> Result<Measurement, ModelError> {
        let Some(sql) = &check.sql else {
            return Ok(Measurement { latest: self.changed_at, ..Measurement::default() });
        };
        let measuring = async |session: &Session| {
            let batches: Vec<_> = session.run(sql).await?.try_collect().await?;
            batches.iter().find(|rows| rows.num_rows() > 0).map_or(Ok(Measurement::default()), parse_measure)
        };
        snapshot.with_session(settings, &self.product.table, self.staged, &check.reads, measuring).await
    }
}

/// Reads the one row of a check's SQL, whose columns are the fields of a [`Measurement`] in their order.
fn parse_measure(row: &RecordBatch) -> Result<Measurement, ModelError> {
    let cell = |index: usize, ty: Type| -> Result<Value<'static>, ModelError> {
        Ok(ColumnView::new(&arrow::compute::cast(row.column(index), &ty.arrow())?)?.get(0).into_owned())
    };
    let count = |cell| if let Value::Int(count) = cell { count } else { 0 };
    let example = match cell(2, Type::Text)? {
        Value::Text(text) => Some(text[..text.floor_char_boundary(MAX_EXAMPLE_BYTES)].to_owned()),
        _ => None,
    };
    let checked = count(cell(0, Type::Int)?);
    let failed = count(cell(1, Type::Int)?);
    Ok(Measurement { checked, failed, example, latest: cell(3, Type::Timestamp)?.instant() })
}
