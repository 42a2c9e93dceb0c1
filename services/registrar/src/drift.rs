//! Reporting loads whose columns are not those of their stream, as they enter the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_models::{drift, record_finding};
use tidemark_postgres::Observer;
use tidemark_telemetry::metrics;

use crate::Charge;
use crate::notify::loads::{Load, ended};

pub(crate) fn observer(charge: &Arc<Charge>) -> Box<Observer> {
    let charge = Arc::clone(charge);
    Box::new(move |batches, transaction, worker| {
        // A sender that has changed does so in thousands of loads.
        let mut findings = BTreeMap::new();
        for rows in batches {
            for Load { stream, what, ended, receipt } in ended(&rows.batch)? {
                let Some(finding) = drift(&charge.pipeline, &stream, &what, &receipt, ended) else { continue };
                findings.entry(finding.id.clone()).or_insert(finding);
            }
        }
        for finding in findings.values() {
            let product = charge.products.iter().find(|product| product.table.name == finding.table);
            let owner = product.and_then(|product| product.owner.as_deref());
            if worker.block_on(record_finding(transaction, charge.outbox(), finding, owner))? {
                metrics::SCHEMA_DRIFTS.with_label_values(&[&charge.pipeline, &finding.table]).inc();
            }
        }
        Ok(())
    })
}
