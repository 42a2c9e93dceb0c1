//! `tidemark rejects list`: prints a stream's open rejects, counted by reason.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use tidemark_rejects::{LoadHistory, Reason, Rejects};

use crate::text::{count, escape_controls, grouped};

const GROUPS_SHOWN: usize = 50;

pub(super) fn list(rejects: &Rejects<'_>, history: &LoadHistory, json: bool) -> Result<ExitCode> {
    let groups = rejects.reasons(history)?;
    let mut out = std::io::stdout().lock();
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&groups)?)?;
        return Ok(ExitCode::SUCCESS);
    }
    let total: u64 = groups.iter().map(|group| group.count).sum();
    let table = &rejects.stream.table;
    writeln!(out, "{table} has {}.", count(total, "open reject"))?;
    for Reason { count, code, value, file_name, line, why, .. } in groups.iter().take(GROUPS_SHOWN) {
        let first = [
            value.as_ref().map(|value| format!("`{value}`")),
            file_name.as_ref().map(|name| format!("in {name}")),
            line.map(|line| format!("on line {line}")),
        ];
        let first = first.into_iter().flatten().collect::<Vec<_>>().join(" ");
        let reason = if first.is_empty() { why.clone() } else { format!("{why} (first {first})") };
        writeln!(out, "{:>9}  {code:11} {}", grouped(*count), escape_controls(&reason))?;
    }
    if groups.len() > GROUPS_SHOWN {
        writeln!(out, "There are {} more reasons, which --json shows.", groups.len() - GROUPS_SHOWN)?;
    }
    if total > 0 && !table.replacing.is_empty() {
        writeln!(out, "Under `load: replace`, mend the rules or the file, and load the whole file again.")?;
    } else if total > 0 {
        writeln!(
            out,
            "Mend the rules and run `tidemark rejects replay {table}`, or mend the rows from `tidemark rejects export {table}`."
        )?;
    }
    Ok(ExitCode::SUCCESS)
}
