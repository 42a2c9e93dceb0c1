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
struct Version {
    subject: String,
    version: usize,
    id: u32,
    schema: String,
}

/// What the caller may read.
struct Versions(Vec<Version>);

type Answer = Result<Response, Problem>;

pub fn router() -> Router<Arc<Ingest>> {
    let route = |answer: fn(Versions, &[String]) -> Response| {
        get(
            async move |State(ingest): State<Arc<Ingest>>,
                        Extension(caller): Extension<Caller>,
                        Path(path): Path<Vec<String>>| {
                Answer::Ok(answer(Versions::of(&ingest, caller).await?, &path))
            },
        )
    };
    Router::new()
        .route("/schemas/ids/{id}", route(|all, path| all.by_id(&path[0], |it| Json(json!({"schema": it.schema})))))
        .route("/schemas/ids/{id}/schema", route(|all, path| all.by_id(&path[0], |it| it.schema)))
        .route("/subjects", route(|all, _| all.subjects()))
        .route("/subjects/{subject}/versions", route(|all, path| all.numbers(&path[0])))
        .route("/subjects/{subject}/versions/{version}", route(|all, path| all.by_number(&path[0], &path[1], Json)))
        .route(
            "/subjects/{subject}/versions/{version}/schema",
            route(|all, path| all.by_number(&path[0], &path[1], |it| it.schema)),
        )
}

/// Clients know these by their codes.
fn not_found(code: u32, what: &str) -> Response {
    (StatusCode::NOT_FOUND, Json(json!({"error_code": code, "message": format!("there is no such {what}")})))
        .into_response()
}

impl Versions {
    async fn of(ingest: &Ingest, caller: Caller) -> Result<Self, Problem> {
        let cluster = crate::routes::started(ingest)?.cluster.clone();
        let read = tokio::task::spawn_blocking(move || cluster.registrations().map(|all| (all, cluster)));
        let (registrations, cluster) = read.await.map_err(Problem::internal)?.map_err(Problem::unavailable)?;
        let mut versions = Vec::new();
        for registration in registrations.into_values() {
            if caller.may(Right::Read, registration.table.split('.').next().unwrap_or_default()) {
                let subject = format!("{}-value", cluster.name(&registration.topic));
                let schemas = (1..).zip(registration.schemas);
                versions.extend(schemas.map(|(version, it)| Version {
                    subject: subject.clone(),
                    version,
                    id: it.id,
                    schema: it.schema,
                }));
            }
        }
        Ok(Self(versions))
    }

    fn by_id<T: IntoResponse>(self, id: &str, show: fn(Version) -> T) -> Response {
        let found = self.0.into_iter().find(|version| id.parse() == Ok(version.id));
        found.map_or_else(|| not_found(40403, "schema"), |found| show(found).into_response())
    }

    fn subjects(self) -> Response {
        Json(Vec::from_iter(self.0.into_iter().filter(|it| it.version == 1).map(|it| it.subject))).into_response()
    }

    fn numbers(self, subject: &str) -> Response {
        let numbers: Vec<_> = self.0.iter().filter(|it| it.subject == subject).map(|it| it.version).collect();
        if numbers.is_empty() { not_found(40401, "subject") } else { Json(numbers).into_response() }
    }

    fn by_number<T: IntoResponse>(mut self, subject: &str, number: &str, show: fn(Version) -> T) -> Response {
        self.0.retain(|version| version.subject == subject);
        let unknown = if self.0.is_empty() { not_found(40401, "subject") } else { not_found(40402, "version") };
        let found =
            self.0.into_iter().rfind(|it| ["latest", "-1"].contains(&number) || number.parse() == Ok(it.version));
        found.map_or(unknown, |found| show(found).into_response())
    }
}
