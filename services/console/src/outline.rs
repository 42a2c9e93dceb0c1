//! What the pipeline files say, as far as the caller may know it. A page reads this once.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde_json::{Value, json};
use tidemark_access::Right;
use tidemark_config::{Pipeline, Product};
use tidemark_http::Caller;
use tidemark_plan::{Shape, Stream};
use tidemark_schema::TableKind;

use crate::Console;

pub(crate) async fn pipelines(
    State(console): State<Arc<Console>>,
    Extension(caller): Extension<Caller>,
) -> Json<Value> {
    let has_a_right = |it: &&Pipeline| caller.may(Right::Read, &it.name) || caller.may(Right::Ingest, &it.name);
    let pipelines = Vec::from_iter(console.pipelines.iter().filter(has_a_right).map(|it| pipeline(it, &caller)));
    Json(
        json!({"version": env!("CARGO_PKG_VERSION"), "key": caller.key().map(|key| &key.name), "pipelines": pipelines}),
    )
}

fn pipeline(pipeline: &Pipeline, caller: &Caller) -> Value {
    let Pipeline { name, streams, products, dashboards, .. } = pipeline;
    let sees = |table: &str| pipeline.product(table).is_some_and(|it| caller.may_read(name, &it.audience));
    let may = |right| caller.may(right, name);
    json!({
        "name": name,
        "may": {"read": may(Right::Read), "ingest": may(Right::Ingest), "admin": may(Right::Admin)},
        "streams": Vec::from_iter(streams.iter().map(|it| &it.table.name).filter(|it| may(Right::Ingest) || sees(it))),
        "tables": Vec::from_iter(products.iter().filter(|it| sees(&it.table.name)).map(|it| table(pipeline, it, sees))),
        "dashboards": Vec::from_iter(dashboards.iter().filter_map(|it| it.restricted(sees))),
    })
}

fn table(pipeline: &Pipeline, product: &Product, sees: impl Fn(&str) -> bool) -> Value {
    let Product { table, description, owner, notes, audience, inputs, expectations, model } = product;
    let columns = table.stored_columns().into_iter().map(|column| {
        json!({"name": column.name, "type": column.ty.to_string(), "required": column.required, "note": notes.get(&column.name)})
    });
    let shape = pipeline.window(&table.name).map(|window| match window.shape {
        Shape::Grid(_) => "grid",
        Shape::Session(_) => "session",
        Shape::Running => "running",
    });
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
        "partition": table.partitioning.as_ref().map(|it| &it.name),
        "inputs": Vec::from_iter(inputs.iter().filter(|name| sees(name))),
        "sources": pipeline.stream(&table.name).map_or(Vec::new(), |stream| sources(stream)),
        "topic": (table.kind != TableKind::Model).then_some(&table.topic.name),
        "lake": table.sinks.lake,
        "postgres": table.sinks.postgres,
        "sql": model.as_ref().map(|it| &it.sql).filter(|sql| !sql.is_empty() && inputs.iter().all(|name| sees(name))),
        "has_checks": expectations.iter().any(|it| it.reads.iter().all(|name| sees(name))),
    })
}

/// Each with its address, which for a URL is only the origin.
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
