//! The files named with `--input`.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tidemark_pipeline::{Pipeline, nearest};
use tidemark_reader::Origin;
use tidemark_values::Timestamp;

const STANDARD_INPUT: &str = "-";

pub struct Input {
    /// An index into the pipeline's streams.
    pub stream: usize,
    pub path: PathBuf,
}

/// An input that can be read more than once.
pub struct OpenInput {
    file: File,
    pub origin: Origin,
}

/// Checks every input before any is loaded.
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
        if path != STANDARD_INPUT {
            let found = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(
                !found.is_dir(),
                "{} is a folder; name its files, as in `--input STREAM=a.csv b.csv`",
                path.display()
            );
        }
        let stream =
            stream.with_context(|| format!("say which stream {argument} is for, as in `--input STREAM={argument}`"))?;
        Ok(Input { stream, path: path.to_owned() })
    };
    arguments.iter().map(parse).collect()
}

impl Input {
    /// What comes from a pipe is first copied into `spool_folder`.
    pub fn open(&self, spool_folder: &Path) -> io::Result<OpenInput> {
        let spool = |mut source: Box<dyn Read>| {
            let mut file = tempfile::tempfile_in(spool_folder)?;
            io::copy(&mut source, &mut file).and_then(|_| file.rewind()).map(|()| (file, None))
        };
        let (file, name) = match self.path.as_path() {
            path if path == STANDARD_INPUT => spool(Box::new(io::stdin()))?,
            path if path.is_file() => (File::open(path)?, path.file_name()),
            pipe => spool(Box::new(File::open(pipe)?))?,
        };
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(&file)?;
        let origin = Origin {
            source: "file".to_owned(),
            file_name: name.map(|name| name.to_string_lossy().into_owned()),
            digest: hasher.finalize().to_string(),
            bytes: hasher.count(),
            arrived: Timestamp::now(),
        };
        Ok(OpenInput { file, origin })
    }
}

impl OpenInput {
    /// The bytes that were hashed, even if the file has grown since.
    pub fn read(&self) -> io::Result<impl Read> {
        (&self.file).rewind()?;
        Ok((&self.file).take(self.origin.bytes))
    }
}
