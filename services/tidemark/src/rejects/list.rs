use std::cmp::Reverse;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use indexmap::IndexMap;
use serde::Serialize;

use super::Rejects;
use crate::text::{count, grouped, inert};

const GROUPS_SHOWN: usize = 50;

/// The rejects that have the same reason, and the first of them.
#[derive(Serialize)]
struct Group {
    count: u64,
    code: String,
    column: Option<String>,
    reason: String,
    value: Option<String>,
    file_name: Option<String>,
    line: Option<u64>,
    #[serde(skip)]
    why: String,
}

pub(super) fn list(rejects: &Rejects<'_>, json: bool) -> Result<ExitCode> {
    let (mut groups, some) = (IndexMap::new(), |text: &str| (!text.is_empty()).then(|| text.to_owned()));
    rejects.each(&rejects.catch_up_if_running()?, |reject| {
        let first = || Group {
            count: 0,
            code: reject.code.to_owned(),
            column: some(reject.column),
            reason: reject.reason.to_owned(),
            value: some(reject.value),
            file_name: some(reject.file_name),
            line: reject.line.parse().ok(),
            why: reject.why(),
        };
        groups.entry(reject.why()).or_insert_with(first).count += 1;
        Ok(())
    })?;
    let (mut groups, mut out): (Vec<_>, _) = (groups.into_values().collect(), std::io::stdout().lock());
    groups.sort_by_key(|group| Reverse(group.count));
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&groups)?)?;
        return Ok(ExitCode::SUCCESS);
    }
    let (total, table) = (groups.iter().map(|group| group.count).sum(), &rejects.stream.table);
    writeln!(out, "{table} has {}.", count(total, "open reject"))?;
    for Group { count, code, value, file_name, line, why, .. } in groups.iter().take(GROUPS_SHOWN) {
        let first = [
            value.as_ref().map(|value| format!("`{value}`")),
            file_name.as_ref().map(|name| format!("in {name}")),
            line.map(|line| format!("on line {line}")),
        ];
        let first = first.into_iter().flatten().collect::<Vec<_>>().join(" ");
        writeln!(
            out,
            "{:>9}  {code:11} {}",
            grouped(*count),
            inert(&if first.is_empty() { why.clone() } else { format!("{why} (first {first})") })
        )?;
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
