//! Loading what is dropped into a folder.
//!
//! **Why nothing is lost or doubled.** A file is moved only after its load has ended, and only if it is still as it
//! was read. After a crash between the two it is found again, and its content is known.

use std::path::Path;
use std::time::{Duration, Instant};

use tidemark_files::Input;
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use super::Context;
use super::landing::{self, Landing, Stamp};
use crate::loader::Delivery;
use crate::spool::Content;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// While a file is about to be taken.
const LOOK_SOON: Duration = Duration::from_millis(100);
/// How long files wait for those of the streams that they look up, which may never stop coming.
const MOST_YIELDING: Duration = Duration::from_secs(60);

pub(super) fn watch(context: &mut Context<'_>, data: &Path) -> Result<(), Failure> {
    let stream = &context.target.stream;
    let Some(settings) = &stream.folder else { return Ok(()) };
    let unusable = |cause| format!("cannot use the landing folder {}: {cause}", data.join(&settings.path).display());
    let mut landing = Landing::open(data, settings).map_err(unusable)?;
    let (loader, mut ready_since) = (context.loader, None);
    let looked_up = loader
        .targets()
        .map(|target| &target.stream)
        .filter(|other| stream.lookups.iter().any(|lookup| lookup.from.to_string() == other.table.to_string()));
    let mut looked_up: Vec<_> =
        looked_up.filter_map(|other| Landing::open(data, other.folder.as_ref()?).ok()).collect();
    while context.await_kafka() {
        landing.recall_grown().map_err(unusable)?;
        let ready = landing.ready().map_err(unusable)?;
        ready_since = (!ready.is_empty()).then(|| ready_since.unwrap_or_else(Instant::now));
        // Files that are dropped together must find each other's rows.
        let yields = ready_since.is_some_and(|since| since.elapsed() < MOST_YIELDING)
            && looked_up.iter_mut().any(|other| other.scan().is_ok() && other.has_files());
        if !ready.is_empty()
            && !yields
            && let Some(_turn) = landing.take_turn(&stream.table).map_err(unusable)?
        {
            for (file, stamp) in ready.iter().take_while(|_| !context.worker.is_stopping()) {
                take(context, &mut landing, file, *stamp)?;
            }
            ready_since = None;
        }
        match landing.trouble() {
            Some(trouble) => context.failing(trouble),
            None => context.working(),
        }
        context.worker.pause(if yields || landing.is_settling() { LOOK_SOON } else { LOOK_EVERY });
    }
    Ok(())
}

fn take(context: &Context<'_>, landing: &mut Landing<'_>, file: &Path, stamp: Stamp) -> Result<(), Failure> {
    let name = landing.relative(file).to_string_lossy().replace(char::is_control, "");
    let input = match landing::open(file) {
        // A copy, because the file is read more than once and is not ours.
        Ok(opened) => {
            Input::spool(opened, &context.reading.scratch).map_err(|cause| format!("cannot copy {name}: {cause}"))?
        }
        Err(cause) => {
            landing.note_trouble(file, "read", &cause);
            return Ok(());
        }
    };
    if !stamp.holds_for(file) {
        return Ok(());
    }
    let delivery = Delivery {
        content: Content { digest: input.digest()?, input },
        file_name: Some(name.clone()),
        source: LoadSource::Folder,
        key: Some(format!("{stamp:?}").into()),
        force: false,
        arrived: Timestamp::now(),
    };
    let receipt = context.worker.block_on(context.loader.load(context.target, delivery))?;
    context.log(&name, &receipt);
    tidemark_failpoint::hit("folder.before-move");
    let moved = match receipt.status {
        Status::Loaded => landing.archive(file, stamp, receipt.load_id),
        _ => landing.fail(file, stamp, &reason(&receipt)?),
    };
    moved.unwrap_or_else(|cause| landing.note_trouble(file, "move", &cause));
    Ok(())
}

fn reason(receipt: &Receipt) -> serde_json::Result<String> {
    let error = receipt.error.as_deref().unwrap_or_default();
    Ok(format!(
        "{error}\n\nTo try again, move the file back. The receipt:\n\n{}\n",
        serde_json::to_string_pretty(receipt)?
    ))
}
