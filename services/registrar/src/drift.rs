//! Records schema drift: takes loads as they enter the catalog, and reports those whose columns differ from their
//! stream's fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_models::{drift, record_finding};
use tidemark_postgres::Observer;
use tidemark_telemetry::metrics;

use crate::PipelineContext;
use crate::notify::loads::{EndedLoad, ended_loads};

/// Returns the hook that the sink of `tidemark.loads` calls with each commit's rows, inside that commit's transaction.
pub(crate) fn observer(context: &Arc<PipelineContext>) -> Box<Observer> {
    let context = Arc::clone(context);
    Box::new(move |batches, transaction, worker| {
        // Findings are deduplicated, because a sender that has changed shows the same drift in thousands of loads.
        let mut findings = BTreeMap::new();
        for rows in batches {
            for EndedLoad { stream, origin, ended, receipt } in ended_loads(&rows.batch)? {
                let Some(finding) = drift(&context.pipeline, &stream, &origin, &receipt, ended) else { continue };
                findings.entry(finding.id.clone()).or_insert(finding);
            }
        }
        for finding in findings.values() {
            let product = context.products.iter().find(|product| product.table.name == finding.table);
            let owner = product.and_then(|product| product.owner.as_deref());
            if worker.block_on(record_finding(transaction, context.outbox(), finding, owner))? {
                metrics::SCHEMA_DRIFTS.with_label_values(&[&context.pipeline, &finding.table]).inc();
            }
        }
        Ok(())
    })
}
