//! The small inputs in `tests/cases`, each with its right answer. Adding a case means adding a folder.

use std::fs;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::harness::{Ran, contains, repository};
use crate::run::Folder;

/// `tests/cases/README.md` explains the keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Case {
    about: String,
    init: bool,
    sql: String,
    want: Vec<Vec<Value>>,
    says: Vec<String>,
    never_says: Vec<String>,
    refused: bool,
}

#[test]
fn every_case_gives_its_answer() {
    let entries = fs::read_dir(repository().join("tests/cases")).unwrap().map(|entry| entry.unwrap().path());
    let only = std::env::var("CASE").unwrap_or_default();
    let mut folders: Vec<_> = entries.filter(|path| path.is_dir() && name(path).contains(&only)).collect();
    folders.sort();
    assert!(!folders.is_empty());
    let failure = |source: &Path| {
        let case: Case = serde_json::from_slice(&fs::read(source.join("case.json")).unwrap()).unwrap();
        check(&case, source).err().map(|why| format!("{}: {}\n{why}\n", name(source), case.about))
    };
    let failures: Vec<_> = folders.iter().filter_map(|source| failure(source)).collect();
    assert!(failures.is_empty(), "{} of {} cases fail:\n\n{}", failures.len(), folders.len(), failures.join("\n"));
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn check(case: &Case, source: &Path) -> Result<(), String> {
    let mut files = fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path());
    let original = files.find(|path| name(path).starts_with("in.")).unwrap();
    let input = name(&original).replacen("in.", "s.", 1);
    let folder = Folder::new(&fs::read_to_string(source.join("pipeline.yaml")).unwrap_or_default());
    folder.write(&input, fs::read(&original).unwrap());

    let mut said = String::new();
    let mut run = |arguments: &[&str]| {
        let Ran { code, out, err } = folder.run(arguments);
        said += &(out + &err);
        code
    };
    let is_drafted = !case.init || run(&["init", "t", "--from", &input]) == Some(0);
    let code = run(&["run", if case.init { "t" } else { "." }, "--input", &format!("s={input}")]);
    if !is_drafted || code != Some(case.refused.into()) {
        return Err(format!("`run` exits with {code:?}: {said}"));
    }
    case.says.iter().try_for_each(|words| contains(&said, words))?;
    if let Some(words) = case.never_says.iter().find(|words| said.contains(*words)) {
        return Err(format!("{words:?} is in {said:?}"));
    }
    let (sql, want) = if case.refused { ("SELECT 1 FROM t.s", &Vec::new()) } else { (case.sql.as_str(), &case.want) };
    let answer = folder.run(&["query", "--format", "json", sql]);
    let rows: Vec<Map<String, Value>> = serde_json::from_str(&answer.out).map_err(|_| answer.err)?;
    let found: Vec<Vec<_>> = rows.iter().map(|row| row.values().map(by_value).collect()).collect();
    let want: Vec<Vec<_>> = want.iter().map(|row| row.iter().map(by_value).collect()).collect();
    if found == want { Ok(()) } else { Err(format!("{found:?} instead of {want:?}\n{said}")) }
}

/// So that 2 is 2.0, and a large integer keeps all its digits.
fn by_value(value: &Value) -> String {
    value.as_f64().filter(|_| value.is_f64()).map_or_else(|| value.to_string(), |float| float.to_string())
}
