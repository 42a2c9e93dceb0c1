//! The routes of Confluent's schema registry that only read, so that stock Avro deserializers can read our topics.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde::Serialize;
use serde_json::json;
use tidemark_access::Right;
use tidemark_http::{Caller, Problem};

use crate::Ingest;

/// One schema of one topic.
#[derive(Serialize)]
struct SchemaVersion {
    subject: String,
    version: usize,
    id: u32,
    schema: String,
}

/// The schema versions that the caller may read.
struct SchemaVersions(Vec<SchemaVersion>);

type Answer = Result<Response, Problem>;

pub fn router() -> Router<Arc<Ingest>> {
    let route = |answer: fn(SchemaVersions, &[String]) -> Response| {
        get(
            async move |State(ingest): State<Arc<Ingest>>,
                        Extension(caller): Extension<Caller>,
                        Path(path): Path<Vec<String>>| {
                Answer::Ok(answer(SchemaVersions::of(&ingest, caller).await?, &path))
            },
        )
    };
    Router::new()
        .route(
            "/schemas/ids/{id}",
            route(|all, path| all.by_id(&path[0], |found| Json(json!({"schema": found.schema})))),
        )
        .route("/schemas/ids/{id}/schema", route(|all, path| all.by_id(&path[0], |found| found.schema)))
        .route("/subjects", route(|all, _| all.subjects()))
        .route("/subjects/{subject}/versions", route(|all, path| all.version_numbers(&path[0])))
        .route("/subjects/{subject}/versions/{version}", route(|all, path| all.by_number(&path[0], &path[1], Json)))
        .route(
            "/subjects/{subject}/versions/{version}/schema",
            route(|all, path| all.by_number(&path[0], &path[1], |found| found.schema)),
        )
}

/// A 404 in the registry's format. Clients tell these errors apart by their codes.
fn not_found(code: u32, what: &str) -> Response {
    (StatusCode::NOT_FOUND, Json(json!({"error_code": code, "message": format!("there is no such {what}")})))
        .into_response()
}

impl SchemaVersions {
    async fn of(ingest: &Ingest, caller: Caller) -> Result<Self, Problem> {
        let cluster = crate::routes::started(ingest)?.cluster.clone();
        let read = tokio::task::spawn_blocking(move || cluster.registrations().map(|all| (all, cluster)));
        let (registrations, cluster) = read.await.map_err(Problem::internal)?.map_err(Problem::unavailable)?;
        let mut versions = Vec::new();
        for registration in registrations.into_values() {
            let pipeline = registration.table.split('.').next().unwrap_or_default();
            if caller.may(Right::Read, pipeline) {
                let subject = format!("{}-value", cluster.name(&registration.topic));
                let schemas = (1..).zip(registration.schemas);
                versions.extend(schemas.map(|(version, registered)| SchemaVersion {
                    subject: subject.clone(),
                    version,
                    id: registered.id,
                    schema: registered.schema,
                }));
            }
        }
        Ok(Self(versions))
    }

    fn by_id<T: IntoResponse>(self, id: &str, render: fn(SchemaVersion) -> T) -> Response {
        let found = self.0.into_iter().find(|version| id.parse() == Ok(version.id));
        found.map_or_else(|| not_found(40403, "schema"), |found| render(found).into_response())
    }

    fn subjects(self) -> Response {
        Json(Vec::from_iter(self.0.into_iter().filter(|entry| entry.version == 1).map(|entry| entry.subject)))
            .into_response()
    }

    fn version_numbers(self, subject: &str) -> Response {
        let version_numbers: Vec<_> =
            self.0.iter().filter(|entry| entry.subject == subject).map(|entry| entry.version).collect();
        if version_numbers.is_empty() { not_found(40401, "subject") } else { Json(version_numbers).into_response() }
    }

    fn by_number<T: IntoResponse>(mut self, subject: &str, number: &str, render: fn(SchemaVersion) -> T) -> Response {
        self.0.retain(|version| version.subject == subject);
        let unknown = if self.0.is_empty() { not_found(40401, "subject") } else { not_found(40402, "version") };
        let wants_latest = ["latest", "-1"].contains(&number);
        let found = self.0.into_iter().rfind(|entry| wants_latest || number.parse() == Ok(entry.version));
        found.map_or(unknown, |found| render(found).into_response())
    }
}
