//! One pipeline, as far as the caller may see it. Every route with a `{pipeline}` starts from here.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tidemark_access::Right;
use tidemark_config::{Pipeline, Product};
use tidemark_http::{Caller, Problem};
use tidemark_models::DRIFT;
use tidemark_types::nearest;

use crate::{Console, Watched};

pub(crate) struct View {
    pub console: Arc<Console>,
    pub caller: Caller,
    index: usize,
    /// The route's `{table}`, if it has one.
    table: Option<String>,
}

/// The query of a URL.
pub(crate) struct Options<T>(pub T);

#[derive(Deserialize)]
struct Names {
    pipeline: String,
    table: Option<String>,
}

impl FromRequestParts<Arc<Console>> for View {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Problem> {
        let caller = parts.extensions.get::<Caller>().cloned();
        let caller = caller.ok_or_else(|| Problem::internal("the route stands behind no gate"))?;
        let Path(Names { pipeline, table }) =
            Path::from_request_parts(parts, &()).await.map_err(Problem::bad_request)?;
        // First, so that a key learns nothing of the pipelines that it has no right to.
        caller.require(Right::Read, &pipeline)?;
        let Some(index) = console.pipelines.iter().position(|known| known.name == pipeline) else {
            let known = console.pipelines.iter().map(|it| it.name.as_str()).filter(|it| caller.may(Right::Read, it));
            return Err(Problem::not_found(format!(
                "there is no pipeline `{pipeline}`; {}",
                nearest(&pipeline, known)
            )));
        };
        Ok(Self { console: Arc::clone(console), caller, index, table })
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Options<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(it)| Self(it))
            .map_err(|error| Problem::bad_request(error.body_text()))
    }
}

impl View {
    pub fn pipeline(&self) -> &Pipeline {
        &self.console.pipelines[self.index]
    }

    pub fn watched(&self) -> &Watched {
        &self.console.watched[self.index]
    }

    pub fn products(&self) -> impl Iterator<Item = &Arc<Product>> {
        self.pipeline().products.iter().filter(|it| self.caller.may_read(&self.pipeline().name, &it.audience))
    }

    pub fn sees(&self, table: &str) -> bool {
        self.products().any(|product| product.table.name == table)
    }

    /// Why a run has failed, as far as the caller may know: an error can quote the rows of any table that was read.
    pub fn error_of<'a>(&self, table: &str, error: &'a str) -> &'a str {
        let sees_all = self.pipeline().product(table).is_some_and(|it| it.reads().all(|read| self.sees(read)));
        if sees_all { error } else { "the reason is for keys that may read all that it reads" }
    }

    /// Whether the check is in the pipeline file, and about nothing that the caller may not read. Drift always is.
    pub fn sees_check(&self, table: &str, name: &str) -> bool {
        let mut checks = self.pipeline().product(table).into_iter().flat_map(|it| &it.expectations);
        name == DRIFT || checks.any(|it| it.name == name && it.reads.iter().all(|read| self.sees(read)))
    }

    /// The table that the route names. One that the caller may not read does not exist.
    pub fn named(&self, what: &str, is_one: impl Fn(&Product) -> bool) -> Result<&Arc<Product>, Problem> {
        let (name, known) = (self.table.as_deref().unwrap_or_default(), || self.products().filter(|it| is_one(it)));
        known().find(|it| it.table.name == name).ok_or_else(|| {
            let hint = nearest(name, known().map(|it| it.table.name.as_str()));
            Problem::not_found(format!("`{}` has no {what} `{name}`; {hint}", self.pipeline().name))
        })
    }
}
