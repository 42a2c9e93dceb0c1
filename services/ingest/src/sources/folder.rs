//! Loads the files that are dropped into a landing folder, and moves each to the archive or to the failed files.
//!
//! **Why nothing is lost or doubled.** A file is moved only after its load has ended, and only if it has not changed
//! since it was read. After a crash between the load and the move, the file is found again. The loader then recognises
//! its content, and stores no row twice.

use std::path::Path;
use std::time::{Duration, Instant};

use tidemark_files::Input;
use tidemark_schema::{LoadSource, Receipt, Status};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use super::Context;
use super::landing::{self, LandingFolder, Stamp};
use crate::loader::Delivery;
use crate::spool::Content;

const SCAN_INTERVAL: Duration = Duration::from_millis(500);
/// The interval while a file is about to be taken.
const SHORT_SCAN_INTERVAL: Duration = Duration::from_millis(100);
/// How long files wait for the files of the streams that they look up, which may never stop coming.
const LOOKUP_WAIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn watch(context: &mut Context<'_>, data_folder: &Path) -> Result<(), Failure> {
    let stream = &context.target.stream;
    let Some(settings) = &stream.folder else { return Ok(()) };
    let unusable =
        |cause| format!("cannot use the landing folder {}: {cause}", data_folder.join(&settings.path).display());
    let mut landing = LandingFolder::open(data_folder, settings).map_err(unusable)?;
    let loader = context.loader;
    // Since when files have been ready to load. It bounds their wait for the lookups.
    let mut ready_since = None;
    let looked_up = loader
        .targets()
        .map(|target| &target.stream)
        .filter(|other| stream.lookups.iter().any(|lookup| lookup.from.to_string() == other.table.to_string()));
    let mut lookup_folders: Vec<_> =
        looked_up.filter_map(|other| LandingFolder::open(data_folder, other.folder.as_ref()?).ok()).collect();
    while context.await_kafka() {
        landing.fail_grown_files().map_err(unusable)?;
        let ready = landing.scan_for_ready().map_err(unusable)?;
        if ready.is_empty() {
            ready_since = None;
        } else if ready_since.is_none() {
            ready_since = Some(Instant::now());
        }
        // If files for this stream and for a stream that it looks up are dropped together, the other's are loaded
        // first, so that the lookups find their rows.
        let waits_for_lookups = ready_since.is_some_and(|since| since.elapsed() < LOOKUP_WAIT_TIMEOUT)
            && lookup_folders.iter_mut().any(|other| other.scan().is_ok() && other.has_files());
        if !ready.is_empty()
            && !waits_for_lookups
            && let Some(_lock) = landing.try_lock(&stream.table).map_err(unusable)?
        {
            for (file, stamp) in &ready {
                if context.worker.is_stopping() {
                    break;
                }
                load_file(context, &mut landing, file, *stamp)?;
            }
            ready_since = None;
        }
        match landing.first_error() {
            Some(error) => context.report_down(error),
            None => context.report_up(),
        }
        let is_due_soon = waits_for_lookups || landing.is_settling();
        context.worker.pause(if is_due_soon { SHORT_SCAN_INTERVAL } else { SCAN_INTERVAL });
    }
    Ok(())
}

fn load_file(context: &Context<'_>, landing: &mut LandingFolder<'_>, file: &Path, stamp: Stamp) -> Result<(), Failure> {
    let name = landing.relative(file).to_string_lossy().replace(char::is_control, "");
    let input = match landing::open(file) {
        // A copy, because the file is read more than once and is not ours.
        Ok(opened) => Input::spool(opened, &context.read_options.scratch)
            .map_err(|cause| format!("cannot copy {name}: {cause}"))?,
        Err(cause) => {
            landing.record_error(file, "read", &cause);
            return Ok(());
        }
    };
    // The file changed while it was copied. A later scan finds it again, once it has settled.
    if !stamp.is_current_for(file) {
        return Ok(());
    }
    let delivery = Delivery {
        content: Content { digest: input.digest()?, input },
        file_name: Some(name.clone()),
        source: LoadSource::Folder,
        // With this key, a file that is found again unchanged counts as a retry of its first load.
        key: Some(format!("{stamp:?}").into()),
        force: false,
        arrived: Timestamp::now(),
    };
    let receipt = context.worker.block_on(context.loader.load(context.target, delivery))?;
    context.log(&name, &receipt);
    tidemark_failpoint::hit("folder.before-move");
    let moved = match receipt.status {
        Status::Loaded => landing.archive(file, stamp, receipt.load_id),
        _ => landing.fail(file, stamp, &failure_report(&receipt)?),
    };
    if let Err(cause) = moved {
        landing.record_error(file, "move", &cause);
    }
    Ok(())
}

/// The text of the file that is put beside a failed file.
fn failure_report(receipt: &Receipt) -> serde_json::Result<String> {
    let error = receipt.error.as_deref().unwrap_or_default();
    Ok(format!(
        "{error}\n\nTo try again, move the file back. The receipt:\n\n{}\n",
        serde_json::to_string_pretty(receipt)?
    ))
}
