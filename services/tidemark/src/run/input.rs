//! Parses the arguments of `--input` into files, each with its stream.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tidemark_config::Pipeline;
use tidemark_types::nearest;

use crate::file;

pub struct InputFile {
    /// An index into the pipeline's streams.
    pub stream: usize,
    pub path: PathBuf,
}

/// Parses and checks every input before any is loaded. The inputs of streams that are looked up come first.
pub fn parse(arguments: &[String], pipeline: &Pipeline) -> Result<Vec<InputFile>> {
    let names = || pipeline.streams.iter().map(|stream| stream.table.name.as_str());
    // An argument without `STREAM=` is for the stream that was last named, or for the only one.
    let mut stream = (pipeline.streams.len() == 1).then_some(0);
    let parse = |argument: &String| {
        // An argument that exists as a path is not split, since a path may have `=` in it: `day=2026-03-01/a.csv`.
        let path = match argument.split_once('=') {
            Some((name, path)) if !Path::new(argument).exists() => {
                let unknown = || format!("the pipeline has no stream `{name}`; {}", nearest(name, names()));
                stream = Some(names().position(|known| known == name).with_context(unknown)?);
                Path::new(path)
            }
            _ => Path::new(argument),
        };
        file::check(path)?;
        let stream =
            stream.with_context(|| format!("say which stream {argument} is for, as in `--input STREAM={argument}`"))?;
        Ok(InputFile { stream, path: path.to_owned() })
    };
    let mut inputs = arguments.iter().map(parse).collect::<Result<Vec<_>>>()?;
    let lookups = || pipeline.streams.iter().flat_map(|stream| &stream.lookups);
    let is_looked_up = |stream: usize| lookups().any(|lookup| lookup.from.name == pipeline.streams[stream].table.name);
    // The pipeline lists each stream after those that it looks up, so that is the order for the streams that are looked
    // up. The other inputs keep the order of the arguments.
    inputs.sort_by_key(|input| if is_looked_up(input.stream) { input.stream } else { usize::MAX });
    Ok(inputs)
}
