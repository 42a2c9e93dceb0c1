//! Joining small files.
//!
//! **Why no row is lost, doubled or out of order.** The new file goes in with the commit that takes the old ones out,
//! and that commit happens only if the table still has them all. They are of commits that follow each other and that
//! each wrote one file, so joined end to end they are what one larger commit would have written.

use std::ops::Range;

use crate::commit::Intent;
use crate::data_file::TARGET_BYTES;
use crate::{Commit, DataFile, LakeError, Size, Writer, layout};

/// Files are joined with others of their own class, so a row is written again a few times and not at every turn. One
/// above the last is large enough.
const CLASSES: [i64; 3] = [1 << 20, 8 << 20, TARGET_BYTES / 2];

/// How much more a partition is expected to get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Busy,
    Quiet,
    Ended,
}

impl Writer {
    /// Makes one file of several, if that is worth it, and says what they were. There may be more to do afterwards.
    pub async fn compact(&mut self, partition: &str, activity: Activity) -> Result<Option<Size>, LakeError> {
        let Some(files) = self.plan(partition, activity) else { return Ok(None) };
        let (add, before) = (self.copy(&files, Ok).await?.into_iter().collect(), Size::of(&files));
        self.commit_as(&Commit { add, remove: files, ..Commit::default() }, &Intent::Compact).await?;
        Ok(Some(before))
    }

    fn plan(&self, partition: &str, activity: Activity) -> Option<Vec<DataFile>> {
        if self.log.size_of(partition).files < 2 || self.table.has_revisions() {
            return None;
        }
        let origins = || self.log.files_in(partition).filter_map(|file| layout::origin_of(&file.path));
        let is_ours = |file: &DataFile| file.partition == partition && layout::origin_of(&file.path).is_some();
        let commits = self.log.commits(origins().min()?..=origins().max()?);
        commits.split(|files| !matches!(files[..], [only] if is_ours(only))).find_map(|run| {
            let chosen = choose(&Vec::from_iter(run.iter().map(|files| files[0].bytes)), activity)?;
            Some(run[chosen].iter().map(|files| files[0].clone()).collect())
        })
    }
}

/// Which of some files that follow each other to join, given their sizes.
fn choose(sizes: &[i64], activity: Activity) -> Option<Range<usize>> {
    let class = |size: &i64| CLASSES.partition_point(|limit| limit <= size);
    (0..CLASSES.len()).rev().find_map(|level| {
        let least = if activity == Activity::Quiet && level == 0 { 3 } else { 8 };
        (0..sizes.len()).find_map(|first| {
            let mut sum = 0;
            let fitting = sizes[first..].iter().take_while(|size| class(size) <= level).take_while(|size| {
                sum += **size;
                sum <= TARGET_BYTES
            });
            let (count, peers) =
                fitting.fold((0, 0), |(all, peers), size| (all + 1, peers + usize::from(class(size) == level)));
            (count >= 2 && (activity == Activity::Ended || peers >= least || sum > TARGET_BYTES))
                .then_some(first..first + count)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the most files that there were at once, those left at the end, and how often each byte was copied.
    fn a_day_of(bytes_per_commit: i64) -> (usize, Vec<i64>, i64) {
        const COMMITS: i64 = 8640;
        let (mut files, mut most, mut copied) = (Vec::new(), 0, 0);
        for commit in 1..=COMMITS {
            files.push(bytes_per_commit);
            while let Some(chosen) = choose(&files, if commit == COMMITS { Activity::Ended } else { Activity::Busy }) {
                let joined = files[chosen.clone()].iter().sum();
                files.splice(chosen, [joined]);
                copied += joined;
            }
            most = most.max(files.iter().filter(|size| **size < TARGET_BYTES / 2).count());
        }
        (most, files, copied / (COMMITS * bytes_per_commit))
    }

    #[test]
    fn a_trickle_ends_in_one_file_and_never_has_many() {
        let (most, files, _) = a_day_of(300);
        assert!(most <= 10 && files.len() == 1, "{most} {files:?}");
    }

    #[test]
    fn a_flood_ends_in_large_files_and_is_copied_a_few_times() {
        let (most, files, copies) = a_day_of(2 << 20);
        let small = files.iter().filter(|size| !(TARGET_BYTES / 2..=TARGET_BYTES).contains(size)).count();
        assert!(most <= 16 && small <= 1 && copies <= 2, "{most} {small} {copies}");
    }
}
