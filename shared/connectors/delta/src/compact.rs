//! Compaction: takes a partition's small files, and commits one larger file in their place.
//!
//! **Why no row is lost, doubled or out of order.** One commit adds the new file and removes the old ones, and it
//! happens only if the table still has all the old files. They come from consecutive commits that each wrote one file,
//! so joined end to end they are what one larger commit would have written.

use std::ops::Range;

use crate::commit::Intent;
use crate::data_file::TARGET_BYTES;
use crate::{Commit, DataFile, LakeError, Size, Writer, layout};

/// The upper limits of the size classes. Files are joined with others of their class, so a row is rewritten a few times
/// and not at every pass. A file above the last limit is large enough.
const SIZE_CLASSES: [i64; 3] = [1 << 20, 8 << 20, TARGET_BYTES / 2];

/// How much more data a partition is expected to get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Rows are still arriving, so small files are left until there are many.
    Busy,
    /// No rows have come lately, but the partition's period has not ended. A few of the smallest files are worth
    /// joining.
    Quiet,
    /// No more rows are expected, so any two files are worth joining.
    Ended,
}

impl Writer {
    /// Joins some consecutive files of the partition into one if that is worthwhile, and returns their size before.
    /// Call it again until it returns `None`.
    pub async fn compact(&mut self, partition: &str, activity: Activity) -> Result<Option<Size>, LakeError> {
        let Some(files) = self.files_to_compact(partition, activity) else { return Ok(None) };
        let joined = self.copy(&files, Ok).await?;
        let size_before = Size::of(&files);
        let commit = Commit { add: Vec::from_iter(joined), remove: files, ..Commit::default() };
        self.commit_as(&commit, &Intent::Compact).await?;
        Ok(Some(size_before))
    }

    /// Chooses files from a *run*: consecutive commits that each added one file, all to this partition. Joining across
    /// any other commit would move rows past that commit's rows. Another engine's files are never chosen.
    fn files_to_compact(&self, partition: &str, activity: Activity) -> Option<Vec<DataFile>> {
        // In a table with revisions, each write already joins the small files that it touches.
        if self.log.size_of(partition).files < 2 || self.table.has_revisions() {
            return None;
        }
        let origins = || self.log.files_in(partition).filter_map(|file| layout::origin_of(&file.path));
        let is_joinable = |file: &DataFile| file.partition == partition && layout::origin_of(&file.path).is_some();
        let commits = self.log.commits(origins().min()?..=origins().max()?);
        let interrupts_run = |files: &Vec<&DataFile>| !matches!(files[..], [only] if is_joinable(only));
        commits.split(interrupts_run).find_map(|run| {
            let sizes = Vec::from_iter(run.iter().map(|files| files[0].bytes));
            let chosen = choose(&sizes, activity)?;
            Some(run[chosen].iter().map(|files| files[0].clone()).collect())
        })
    }
}

/// Returns which of some consecutive files to join, given their sizes. Larger size classes are tried first.
fn choose(sizes: &[i64], activity: Activity) -> Option<Range<usize>> {
    for class in (0..SIZE_CLASSES.len()).rev() {
        for first in 0..sizes.len() {
            if let Some(count) = count_to_join(&sizes[first..], class, activity) {
                return Some(first..first + count);
            }
        }
    }
    None
}

/// Returns how many files to join from the start of `sizes`, taking none above the size class `class`. `None` if
/// joining them is not worthwhile.
fn count_to_join(sizes: &[i64], class: usize, activity: Activity) -> Option<usize> {
    let mut count = 0;
    let mut count_in_class = 0;
    let mut total_bytes = 0;
    for &size in sizes {
        let file_class = SIZE_CLASSES.partition_point(|limit| *limit <= size);
        if file_class > class {
            break;
        }
        total_bytes += size;
        if total_bytes > TARGET_BYTES {
            break;
        }
        count += 1;
        count_in_class += usize::from(file_class == class);
    }
    let min_in_class = if activity == Activity::Quiet && class == 0 { 3 } else { 8 };
    let is_full = total_bytes > TARGET_BYTES;
    let is_worthwhile = activity == Activity::Ended || count_in_class >= min_in_class || is_full;
    (count >= 2 && is_worthwhile).then_some(count)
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
