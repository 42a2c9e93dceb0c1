//! Checks and reserves names. They must be valid in Kafka, Avro, Delta, Postgres and file systems alike, and must not
//! collide.

use std::collections::HashMap;

use tidemark_schema::{CATALOG, RAW};

use super::Compiler;
use crate::spec::Text;

/// Postgres cuts names at 63 bytes.
const MAX_COLUMN_NAME: usize = 63;
/// Leaves room for the suffix `_rejects`.
const MAX_TABLE_NAME: usize = 55;

const POSTGRES_SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"];

/// Names in use, each with a description of its owner. Case is ignored, as Delta ignores it.
#[derive(Default)]
pub(super) struct Names(HashMap<String, String>);

impl Names {
    /// Starts with the names of the columns that Tidemark adds.
    pub fn generated<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        Self(names.into_iter().map(|name| (name.to_owned(), "a column that Tidemark adds".to_owned())).collect())
    }

    /// Reserves a name for `owner`. The error says who had the name already.
    pub fn reserve(&mut self, name: &str, owner: String) -> Result<(), String> {
        match self.0.insert(name.to_lowercase(), owner) {
            Some(earlier) => Err(format!("`{name}` collides with {earlier}")),
            None => Ok(()),
        }
    }
}

fn is_name(name: &str, limit: usize, allowed: impl Fn(char) -> bool) -> bool {
    name.len() <= limit && name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(allowed)
}

fn is_lower_snake(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_'
}

fn is_column_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

impl Compiler {
    pub(super) fn check_pipeline_name(&mut self, name: &Text) {
        if !is_name(name, MAX_TABLE_NAME, |c| is_lower_snake(c) || c == '-') {
            let hint = format!("use up to {MAX_TABLE_NAME} of a-z, 0-9, `_` and `-`, starting with a letter");
            self.report(name, format!("`{name}` cannot name a pipeline"), hint);
        } else if [CATALOG, RAW, "information_schema"].contains(&&**name) || name.starts_with("pg_") {
            self.report(name, format!("the name `{name}` is reserved"), "choose another");
        }
    }

    /// Reserves the name of a stream or window, and that of its *companion* table, `NAME_rejects` or `NAME_late`.
    /// `companion` is that suffix, and `kind` is what messages call the table.
    pub(super) fn reserve_table_names(&mut self, name: &Text, kind: &str, companion: &str) {
        if self.reserve_table_name(name, kind).is_some() {
            self.reserve_companion_name(name, companion);
        }
    }

    pub(super) fn check_plain_name(&mut self, name: &Text, kind: &str) {
        if !is_name(name, MAX_TABLE_NAME, is_lower_snake) {
            let hint = format!("use up to {MAX_TABLE_NAME} of a-z, 0-9 and `_`, starting with a letter");
            self.report(name, format!("`{name}` cannot name a {kind}"), hint);
        }
    }

    pub(super) fn reserve_table_name(&mut self, name: &Text, kind: &str) -> Option<()> {
        self.check_plain_name(name, kind);
        let reserved = self.table_names.reserve(name, format!("the {kind} on line {}", name.line));
        reserved.map_err(|collision| self.report(name, collision, "rename one of them")).ok()
    }

    pub(super) fn reserve_companion_name(&mut self, owner: &Text, companion: &str) {
        let name = format!("{owner}_{companion}");
        if let Err(collision) = self.table_names.reserve(&name, format!("the {companion} table of `{owner}`")) {
            self.report(owner, collision, "rename one of them");
        }
    }

    pub(super) fn reserve_column_name(&mut self, name: &Text, columns: &mut Names) {
        if !is_name(name, MAX_COLUMN_NAME, is_column_char) {
            let hint = format!(
                "use up to {MAX_COLUMN_NAME} of A-Z, a-z, 0-9 and `_`, starting with a letter; a field's `from` can \
                 name the header as files have it"
            );
            self.report(name, format!("`{name}` cannot name a column"), hint);
        } else if let Err(collision) = columns.reserve(name, format!("the column on line {}", name.line)) {
            self.report(name, collision, "choose another name; a field's `from` can name the header as files have it");
        }
    }

    /// Reserves the name of a model's column. It may start with `_` like Tidemark's own columns, as after `SELECT *`.
    pub(super) fn reserve_result_name(&mut self, name: &Text, columns: &mut Names) {
        let unprefixed = name.strip_prefix('_').unwrap_or(name);
        if name.len() > MAX_COLUMN_NAME || !is_name(unprefixed, MAX_COLUMN_NAME, is_column_char) {
            let hint = format!("name it with AS, in up to {MAX_COLUMN_NAME} of A-Z, a-z, 0-9 and `_`");
            self.report(name, format!("`{name}` cannot name a column"), hint);
        } else if columns.reserve(name, String::new()).is_err() {
            self.report(name, format!("the query gives two columns called `{name}`"), "rename one with AS");
        }
    }

    pub(super) fn check_postgres_columns<'a>(&mut self, names: impl IntoIterator<Item = &'a Text>) {
        for name in names.into_iter().filter(|name| POSTGRES_SYSTEM_COLUMNS.contains(&&***name)) {
            self.report(name, format!("Postgres keeps the column name `{name}` for itself"), "choose another name");
        }
    }
}
