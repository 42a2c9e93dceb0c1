use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use super::{eventually, repository};

/// A real SMTP server, which stops when it is dropped.
pub struct Inbox {
    file: PathBuf,
    server: Child,
}

impl Inbox {
    /// `flags` are those of `tests/readers/smtp.py`.
    pub fn start(folder: &Path, port: u16, flags: &[&str]) -> Self {
        let mut command = Command::new("python3");
        command.arg(repository().join("tests/readers/smtp.py")).args([&port.to_string(), "mails"]).args(flags);
        Self { file: folder.join("mails"), server: command.current_dir(folder).stdin(Stdio::piped()).spawn().unwrap() }
    }

    /// Those so far whose subject or text has `words`.
    pub fn about(&self, words: &str) -> Vec<Value> {
        let text = std::fs::read_to_string(&self.file).unwrap_or_default();
        text.lines().filter(|line| line.contains(words)).filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// The text of the first of those.
    #[track_caller]
    pub fn await_text(&self, words: &str) -> String {
        eventually(|| {
            self.about(words).first().map(|mail| mail["text"].as_str().unwrap().to_owned()).ok_or(self.about(""))
        })
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
    }
}
