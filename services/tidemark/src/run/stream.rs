//! Loads a file into a stream's tables, and returns its receipt.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tidemark_delta::{Lake, Writer};
use tidemark_files::{Input, Load, Options, Origin, ReadError, Survey};
use tidemark_plan::Stream;
use tidemark_schema::{Drops, Receipt};
use uuid::Uuid;

use super::direct::DirectLoader;
use super::kept::LakeLoader;
use super::loads::Loads;
use super::windows::WindowTables;

pub struct StreamTables {
    pub stream: Arc<Stream>,
    loader: Loader,
    rejects: Writer,
}

/// How the stream's rows are stored: in its lake table or, with `lake: false`, only in its windows.
enum Loader {
    Lake(Box<LakeLoader>),
    Direct(Box<DirectLoader>),
}

impl StreamTables {
    /// Opens the stream's tables. Also finishes what a crash has cut short.
    pub async fn open(
        stream: &Arc<Stream>,
        windows: Vec<WindowTables>,
        lake: &Lake,
        data: &Path,
        loads: &mut Loads,
    ) -> Result<Self> {
        let mut rejects = lake.writer(&stream.rejects).await?;
        let loader = match stream.table.sinks.lake {
            true => Loader::Lake(LakeLoader::open(stream, windows, lake, &mut rejects, loads).await?.into()),
            false => Loader::Direct(DirectLoader::open(stream, windows, data, &mut rejects, loads).await?.into()),
        };
        rejects.sweep_alone().await?;
        Ok(Self { stream: Arc::clone(stream), loader, rejects })
    }

    /// The load of the same content that a crash has cut short, if there is one. Only a stream with `lake: false` can
    /// have one, because only there is a load committed in several steps.
    pub fn unfinished(&self, origin: &Origin) -> Option<&Load> {
        if let Loader::Direct(direct) = &self.loader { direct.unfinished(origin) } else { None }
    }

    pub fn drops(&mut self) -> Arc<Drops> {
        if let Loader::Lake(loader) = &mut self.loader { Arc::clone(loader.rows.log().drops()) } else { Arc::default() }
    }

    /// Whether a replacing load that was cut short has already voided the last complete load.
    pub fn is_half_replaced(&self) -> bool {
        matches!(&self.loader, Loader::Direct(direct) if direct.is_half_replaced())
    }

    pub async fn load(
        &mut self,
        input: &Input,
        origin: Origin,
        options: &Options,
        lake: &Lake,
        loads: &mut Loads,
    ) -> Result<Receipt> {
        let mut load =
            self.unfinished(&origin).cloned().unwrap_or_else(|| Load::new(Uuid::now_v7(), &self.stream, origin));
        if self.stream.keeps_raw && load.receipt.received == 0 {
            let raw = lake.raw(
                &self.stream.table,
                load.origin.arrived,
                &load.receipt.load_id,
                load.origin.file_name.as_deref(),
            )?;
            raw.keep(input.clone()).await.context("cannot keep the file in the lake")?;
        }
        // The survey may do a dry run of the whole file, which counts rows from the first. So it gets a fresh `Load`,
        // and not `load`, which has counted some rows already if it is being resumed.
        let fresh = Load::new(Uuid::nil(), &self.stream, load.origin.clone());
        match (Survey::of(&self.stream, input, &fresh, options), &mut self.loader) {
            (Ok(survey), Loader::Lake(loader)) => loader.store(&survey, &mut load, &mut self.rejects, loads).await?,
            (Ok(survey), Loader::Direct(direct)) => direct.store(&survey, &mut load, &mut self.rejects, loads).await?,
            // A resumed load already has rows in the windows, so it cannot be recorded as refused.
            (Err(ReadError::Refused(refusal)), _) if load.receipt.received == 0 => {
                load.refuse(&refusal);
                loads.record(&load).await?;
            }
            (Err(other), _) => return Err(other.into()),
        }
        Ok(load.receipt)
    }

    /// Brings the stream's windows up to date.
    pub async fn finish(self, lake: &Lake) -> Result<Vec<WindowTables>> {
        match self.loader {
            Loader::Direct(direct) => Ok(direct.into_windows().collect()),
            Loader::Lake(mut loader) => {
                for window in &mut loader.windows {
                    window.catch_up(lake).await?;
                }
                Ok(loader.windows)
            }
        }
    }
}
