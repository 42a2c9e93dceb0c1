//! `tidemark predict` and `tidemark recommend`, which read the model from the lake.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;
use tidemark_models::{ServedModel, TrainedModel};

use crate::cli::{PipelineLocationArgs, PredictArgs, RecommendArgs};
use crate::data_folder::DataFolder;
use crate::{deployment, text};

async fn latest_model(name: &str, location: &PipelineLocationArgs) -> Result<Arc<TrainedModel>> {
    let data = DataFolder::open(&location.data.path)?;
    let (_, product) = deployment::lake_table(name, location)?;
    ensure!(product.is_learner(), "{name} is not under `learn`");
    let latest = ServedModel::new(&data.lake()?, &product.table).refresh().await?;
    latest.with_context(|| format!("{name} has not been trained yet; `tidemark.runs` says why if it has failed"))
}

pub async fn predict(args: &PredictArgs) -> Result<ExitCode> {
    let trained = latest_model(&args.name, &args.location).await?;
    let mut out = std::io::stdout().lock();
    let mut answer = |features: Json| -> Result<()> { Ok(writeln!(out, "{}", trained.predict(&features)?)?) };
    let not_json = "this is not JSON; write features like year=2020 rating=PG, or like '{\"year\": 2020}'";
    match args.features.as_slice() {
        [] => {
            let mut objects = serde_json::Deserializer::from_reader(std::io::stdin().lock()).into_iter();
            objects.try_for_each(|features| answer(features.context(not_json)?))?;
        }
        [only] if only.starts_with(['{', '[']) => answer(serde_json::from_str(only).context(not_json)?)?,
        pairs => answer(pairs.iter().map(|pair| parse_feature(pair)).collect::<Result<_>>()?)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn parse_feature(pair: &str) -> Result<(&str, Option<&str>)> {
    let (name, value) = pair.split_once('=').with_context(|| format!("write `{pair}` like FEATURE=VALUE"))?;
    Ok((name, Some(value).filter(|value| !value.is_empty())))
}

pub async fn recommend(args: &RecommendArgs) -> Result<ExitCode> {
    let list = latest_model(&args.name, &args.location).await?.recommend(&args.user, args.n)?;
    let shown = if args.json { format!("{list:#}") } else { as_table(&list) };
    writeln!(std::io::stdout(), "{shown}")?;
    Ok(ExitCode::SUCCESS)
}

fn as_table(list: &Json) -> String {
    fn shown(value: &Json) -> String {
        match value {
            Json::Null => String::new(),
            Json::String(text) => text::escape_controls(text),
            Json::Array(items) => Vec::from_iter(items.iter().map(shown)).join(", "),
            other => other.to_string(),
        }
    }
    let headings = ["item", "title", "genres", "tags", "why"];
    let rows = list["items"].as_array().into_iter().flatten().map(|item| headings.map(|name| shown(&item[name])));
    let note = match list["genre_similarity"].as_f64() {
        _ if list["popular"] == true => {
            format!("\nThe user {} is not known, so these are the most rated.", shown(&list["user"]))
        }
        Some(similarity) => format!("\nTheir genres match the user's history by {similarity:.2}."),
        None => String::new(),
    };
    text::table(headings, rows) + &note
}
