//! [`View`] is the extractor of a request's pipeline: it checks the caller's right to read it, and hides the tables
//! that the caller may not read. The routes under `/console/api/{pipeline}` and `/v1/live` use it.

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

use crate::{Console, PipelineCache};

pub(crate) struct View {
    pub console: Arc<Console>,
    pub caller: Caller,
    pipeline_index: usize,
    /// The route's `{table}`, if it has one.
    table: Option<String>,
}

/// Like axum's `Query`, but rejects a bad query string with a [`Problem`].
pub(crate) struct QueryParams<T>(pub T);

#[derive(Deserialize)]
struct PathNames {
    pipeline: String,
    table: Option<String>,
}

impl FromRequestParts<Arc<Console>> for View {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Problem> {
        let caller = parts.extensions.get::<Caller>().cloned();
        let caller = caller.ok_or_else(|| Problem::internal("the route stands behind no gate"))?;
        let Path(PathNames { pipeline, table }) =
            Path::from_request_parts(parts, &()).await.map_err(Problem::bad_request)?;
        // Checked first, so that a key learns nothing of the pipelines that it has no right to.
        caller.require(Right::Read, &pipeline)?;
        let Some(pipeline_index) = console.pipelines.iter().position(|known| known.name == pipeline) else {
            let names = console.pipelines.iter().map(|known| known.name.as_str());
            let hint = nearest(&pipeline, names.filter(|name| caller.may(Right::Read, name)));
            return Err(Problem::not_found(format!("there is no pipeline `{pipeline}`; {hint}")));
        };
        Ok(Self { console: Arc::clone(console), caller, pipeline_index, table })
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|error| Problem::bad_request(error.body_text()))
    }
}

impl View {
    pub fn pipeline(&self) -> &Pipeline {
        &self.console.pipelines[self.pipeline_index]
    }

    pub fn pipeline_cache(&self) -> &PipelineCache {
        &self.console.pipeline_caches[self.pipeline_index]
    }

    /// The pipeline's tables that the caller may read.
    pub fn products(&self) -> impl Iterator<Item = &Arc<Product>> {
        self.pipeline().products.iter().filter(|product| self.caller.may_read(&self.pipeline().name, &product.audience))
    }

    pub fn sees(&self, table: &str) -> bool {
        self.products().any(|product| product.table.name == table)
    }

    /// Returns the `error` of a run of `table`, or a placeholder unless the caller may read every table that the run
    /// reads. An error can quote their rows.
    pub fn error_of<'a>(&self, table: &str, error: &'a str) -> &'a str {
        let sees_all =
            self.pipeline().product(table).is_some_and(|product| product.reads().all(|read| self.sees(read)));
        if sees_all { error } else { "the reason is for keys that may read all that it reads" }
    }

    /// Whether the check is in the pipeline file, and reads only tables that the caller may read. The built-in check
    /// for schema drift, which no file declares, is always visible.
    pub fn sees_check(&self, table: &str, name: &str) -> bool {
        let mut checks = self.pipeline().product(table).into_iter().flat_map(|product| &product.expectations);
        name == DRIFT || checks.any(|check| check.name == name && check.reads.iter().all(|read| self.sees(read)))
    }

    /// The table that the route names, among those that `is_wanted` accepts. `kind` names such tables in the error. A
    /// table that the caller may not read is reported as not existing.
    pub fn named(&self, kind: &str, is_wanted: impl Fn(&Product) -> bool) -> Result<&Arc<Product>, Problem> {
        let name = self.table.as_deref().unwrap_or_default();
        let candidates = || self.products().filter(|product| is_wanted(product));
        candidates().find(|product| product.table.name == name).ok_or_else(|| {
            let hint = nearest(name, candidates().map(|product| product.table.name.as_str()));
            Problem::not_found(format!("`{}` has no {kind} `{name}`; {hint}", self.pipeline().name))
        })
    }
}
