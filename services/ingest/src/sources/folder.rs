//! Loading what is dropped into a folder.
//!
//! **Why nothing is lost or doubled.** A file is moved only after its load has ended, and only if it is still as it
//! was read. After a crash between the two it is found again, and its content is known.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use tidemark_pipeline::{Folder, Source};
use tidemark_reader::{Input, Receipt, Status};
use tidemark_values::Timestamp;
use tidemark_workers::Failure;

use super::Context;
use super::landing::{self, Landing, Stamp};
use crate::loader::Delivery;
use crate::spool::Content;

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(super) fn watch(context: &mut Context<'_>, data: &Path) -> Result<(), Failure> {
    let stream = &context.target.stream;
    let Some(settings) = &stream.folder else { return Ok(()) };
    let unusable = |cause| format!("cannot use the landing folder {}: {cause}", data.join(&settings.path).display());
    let mut landing = Landing::open(data, settings).map_err(unusable)?;
    while context.await_kafka() {
        let (ready, mut trouble) = (landing.ready().map_err(unusable)?, None);
        // Copies of the service that share the folder take turns, so that files are loaded in their order.
        let lock = (!ready.is_empty()).then(|| File::create(landing.path.join(format!(".{}.lock", stream.table))));
        let lock = lock.transpose().map_err(unusable)?;
        if !matches!(lock.as_ref().map(File::try_lock), Some(Err(TryLockError::WouldBlock))) {
            for (file, stamp) in ready.iter().take_while(|_| !context.worker.is_stopping()) {
                trouble = trouble.or(take(context, &landing, settings, file, *stamp)?);
            }
        }
        drop(lock);
        match trouble {
            Some(trouble) => context.failing(&trouble),
            None => context.working(),
        }
        context.worker.pause(LOOK_EVERY);
    }
    Ok(())
}

/// Returns why the file cannot be read, if that is so. It then stays, and holds up no other.
fn take(
    context: &Context<'_>,
    landing: &Landing<'_>,
    settings: &Folder,
    file: &Path,
    stamp: Stamp,
) -> Result<Option<String>, Failure> {
    let name = landing.relative(file).to_string_lossy().replace(char::is_control, "");
    let input = match landing::open(file) {
        // A copy, because the file is read more than once and is not ours.
        Ok(opened) => {
            Input::spool(opened, &context.reading.scratch).map_err(|cause| format!("cannot copy {name}: {cause}"))?
        }
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Ok(Some(format!("cannot read {name} in {}: {cause}", landing.path.display()))),
    };
    if !stamp.holds_for(file) {
        return Ok(None);
    }
    let delivery = Delivery {
        content: Content { digest: input.digest()?, input },
        file_name: Some(name.clone()),
        source: Source::Folder,
        key: Some(format!("{stamp:?}").into()),
        force: false,
        arrived: Timestamp::now(),
    };
    let receipt = context.worker.block_on(context.loader.load(context.target, delivery))?;
    context.log(&name, &receipt);
    tidemark_failpoint::hit("folder.before-move");
    let (folder, reason) = match receipt.status {
        Status::Loaded => (&settings.archive, None),
        _ => (&settings.failed, Some(reason(&receipt)?)),
    };
    if stamp.holds_for(file) {
        let stuck = |cause| format!("cannot move {name} to {}: {cause}", landing.path.join(folder).display());
        landing.put_away(file, folder, reason.as_deref()).map_err(stuck)?;
    }
    Ok(None)
}

fn reason(receipt: &Receipt) -> serde_json::Result<String> {
    let error = receipt.error.as_deref().unwrap_or_default();
    Ok(format!(
        "{error}\n\nTo try again, move the file back. The receipt:\n\n{}\n",
        serde_json::to_string_pretty(receipt)?
    ))
}
