//! The files named with `--input`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tidemark_config::Pipeline;
use tidemark_types::nearest;

use crate::file;

pub struct Input {
    /// An index into the pipeline's streams.
    pub stream: usize,
    pub path: PathBuf,
}

/// Checks every input before any is loaded. Those of streams that are looked up come first.
pub fn parse(arguments: &[String], pipeline: &Pipeline) -> Result<Vec<Input>> {
    let names = || pipeline.streams.iter().map(|stream| stream.table.name.as_str());
    let mut stream = (pipeline.streams.len() == 1).then_some(0);
    let parse = |argument: &String| {
        // A path may have `=` in it too, as the lake's own do.
        let path = match argument.split_once('=').filter(|_| !Path::new(argument).exists()) {
            Some((name, path)) => {
                let found = names().position(|known| known == name);
                stream = Some(
                    found
                        .with_context(|| format!("the pipeline has no stream `{name}`; {}", nearest(name, names())))?,
                );
                Path::new(path)
            }
            None => Path::new(argument),
        };
        file::check(path)?;
        let stream =
            stream.with_context(|| format!("say which stream {argument} is for, as in `--input STREAM={argument}`"))?;
        Ok(Input { stream, path: path.to_owned() })
    };
    let mut inputs = arguments.iter().map(parse).collect::<Result<Vec<_>>>()?;
    let lookups = || pipeline.streams.iter().flat_map(|stream| &stream.lookups);
    let is_looked_up = |stream: usize| lookups().any(|lookup| lookup.from.name == pipeline.streams[stream].table.name);
    inputs.sort_by_key(|input| if is_looked_up(input.stream) { input.stream } else { usize::MAX });
    Ok(inputs)
}
