//! Loading files into a stream.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tidemark_delta::{Lake, Writer};
use tidemark_files::{Input, Load, Options, Origin, ReadError, Survey};
use tidemark_plan::Stream;
use tidemark_schema::{Drops, Receipt};
use uuid::Uuid;

use super::direct::Direct;
use super::kept::Kept;
use super::loads::Loads;
use super::windows::WindowTables;

pub struct StreamTables {
    pub stream: Arc<Stream>,
    rows: Rows,
    rejects: Writer,
}

enum Rows {
    Kept(Box<Kept>),
    Direct(Box<Direct>),
}

impl StreamTables {
    /// Also finishes what a crash has cut short.
    pub async fn open(
        stream: &Arc<Stream>,
        windows: Vec<WindowTables>,
        lake: &Lake,
        data: &Path,
        loads: &mut Loads,
    ) -> Result<Self> {
        let mut rejects = lake.writer(&stream.rejects).await?;
        let rows = match stream.table.sinks.lake {
            true => Rows::Kept(Kept::open(stream, windows, lake, (&mut rejects, loads)).await?.into()),
            false => Rows::Direct(Direct::open(stream, windows, data, (&mut rejects, loads)).await?.into()),
        };
        rejects.sweep_alone().await?;
        Ok(Self { stream: Arc::clone(stream), rows, rejects })
    }

    /// The load of the same content that is to be finished, if there is one.
    pub fn unfinished(&self, origin: &Origin) -> Option<&Load> {
        if let Rows::Direct(direct) = &self.rows { direct.unfinished(origin) } else { None }
    }

    pub fn drops(&mut self) -> Arc<Drops> {
        if let Rows::Kept(kept) = &mut self.rows { Arc::clone(kept.rows.log().drops()) } else { Arc::default() }
    }

    /// Whether a load that was cut short has voided the last whole one.
    pub fn is_half_replaced(&self) -> bool {
        matches!(&self.rows, Rows::Direct(direct) if direct.is_half_replaced())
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
        // Judged as a new load, since a trial of all its rows must start at the first.
        let fresh = Load::new(Uuid::nil(), &self.stream, load.origin.clone());
        match (Survey::of(&self.stream, input, &fresh, options), &mut self.rows) {
            (Ok(survey), Rows::Kept(kept)) => kept.store(&survey, &mut load, &mut self.rejects, loads).await?,
            (Ok(survey), Rows::Direct(direct)) => direct.store(&survey, &mut load, &mut self.rejects, loads).await?,
            (Err(ReadError::Refused(refusal)), _) if load.receipt.received == 0 => {
                load.refuse(&refusal);
                loads.record(&load).await?;
            }
            (Err(other), _) => return Err(other.into()),
        }
        Ok(load.receipt)
    }

    /// Brings its windows up to date.
    pub async fn finish(self, lake: &Lake) -> Result<Vec<WindowTables>> {
        match self.rows {
            Rows::Direct(direct) => Ok(direct.into_windows().collect()),
            Rows::Kept(mut kept) => {
                for window in &mut kept.windows {
                    window.catch_up(lake).await?;
                }
                Ok(kept.windows)
            }
        }
    }
}
