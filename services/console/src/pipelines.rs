//! `GET /console/api/pipelines`: describes the pipelines, with only the tables and dashboards that the caller may read.
//! A page fetches this once, when it loads.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde_json::{Value, json};
use tidemark_access::Right;
use tidemark_config::{Pipeline, Product};
use tidemark_http::Caller;
use tidemark_plan::{Stream, WindowKind};
use tidemark_schema::TableKind;

use crate::Console;

pub(crate) async fn pipelines(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
) -> Json<Value> {
    let has_a_right =
        |known: &&Pipeline| caller.may(Right::Read, &known.name) || caller.may(Right::Ingest, &known.name);
    let visible = console.pipelines.iter().filter(has_a_right);
    let pipelines = Vec::from_iter(visible.map(|pipeline| describe_pipeline(pipeline, &caller)));
    let key = caller.key().map(|key| &key.name);
    Json(json!({"version": env!("CARGO_PKG_VERSION"), "key": key, "pipelines": pipelines}))
}

fn describe_pipeline(pipeline: &Pipeline, caller: &Caller) -> Value {
    let Pipeline { name, streams, products, dashboards, .. } = pipeline;
    let sees = |table: &str| pipeline.product(table).is_some_and(|product| caller.may_read(name, &product.audience));
    let may = |right| caller.may(right, name);
    let stream_names = streams.iter().map(|stream| &stream.table.name);
    let visible_products = products.iter().filter(|product| sees(&product.table.name));
    json!({
        "name": name,
        "may": {"read": may(Right::Read), "ingest": may(Right::Ingest), "admin": may(Right::Admin)},
        "streams": Vec::from_iter(stream_names.filter(|stream| may(Right::Ingest) || sees(stream))),
        "tables": Vec::from_iter(visible_products.map(|product| describe_table(pipeline, product, sees))),
        "dashboards": Vec::from_iter(dashboards.iter().filter_map(|dashboard| dashboard.restricted(sees))),
    })
}

fn describe_table(pipeline: &Pipeline, product: &Product, sees: impl Fn(&str) -> bool) -> Value {
    let Product { table, description, owner, notes, audience, inputs, expectations, model } = product;
    let columns = table.stored_columns().into_iter().map(|column| {
        json!({"name": column.name, "type": column.ty.to_string(), "required": column.required, "note": notes.get(&column.name)})
    });
    let shape = pipeline.window(&table.name).map(|window| match window.shape {
        WindowKind::Grid(_) => "grid",
        WindowKind::Session(_) => "session",
        WindowKind::Running => "running",
    });
    let sees_inputs = inputs.iter().all(|name| sees(name));
    json!({
        "name": table.name,
        "kind": if product.is_learner() { "learner" } else { table.kind.as_str() },
        "shape": shape,
        "description": description,
        "owner": owner,
        "access": audience,
        "columns": Vec::from_iter(columns),
        "key": table.key,
        "has_primary_key": table.has_primary_key,
        "partition": table.partitioning.as_ref().map(|partitioning| &partitioning.name),
        "inputs": Vec::from_iter(inputs.iter().filter(|name| sees(name))),
        "sources": pipeline.stream(&table.name).map_or(Vec::new(), |stream| sources(stream)),
        "topic": (table.kind != TableKind::Model).then_some(&table.topic.name),
        "lake": table.sinks.lake,
        "postgres": table.sinks.postgres,
        "sql": model.as_ref().map(|model| &model.sql).filter(|sql| !sql.is_empty() && sees_inputs),
        "has_checks": expectations.iter().any(|check| check.reads.iter().all(|name| sees(name))),
    })
}

/// The stream's sources, each with its address, which for a URL is only the origin.
fn sources(stream: &Stream) -> Vec<(&'static str, String)> {
    let route = format!("/v1/ingest/{}/{}", stream.table.namespace, stream.table.name);
    let all = [
        stream.folder.as_ref().map(|folder| ("folder", folder.path.display().to_string())),
        stream.url.as_ref().map(|url| ("url", url.to_string())),
        stream.kafka.as_ref().map(|topic| ("topic", topic.name.clone())),
        Some(("http", stream.http_path.clone().unwrap_or(route))),
    ];
    all.into_iter().flatten().collect()
}
