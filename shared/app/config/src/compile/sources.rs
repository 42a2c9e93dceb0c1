//! Takes a stream's `folder`, `url` and `kafka` as written, and gives the sources that ingest fetches from.

use std::path::PathBuf;

use indexmap::IndexMap;
use tidemark_plan::{Folder, Url};
use tidemark_schema::{ForeignTopic, Topic};
use tidemark_types::{Span, nearest, parse_size};

use super::Compiler;
use super::reading::Wildcard;
use crate::spec::{FolderSpec, KafkaSpec, LoadMode, StreamSpec, Text, UrlSpec};

const DEFAULT_SETTLE: Span = Span::seconds(2);
const DEFAULT_EVERY: Span = Span::seconds(3600);
const DEFAULT_MAX_BYTES: u64 = 1 << 30;
const SASL_MECHANISMS: [&str; 3] = ["scram-sha-512", "scram-sha-256", "plain"];

impl Compiler {
    pub(super) fn landing_folder(&mut self, stream: &Text, spec: &FolderSpec) -> Option<Folder> {
        let or_default =
            |text: &Option<Text>, default: &str| text.clone().unwrap_or_else(|| stream.with_value(default.to_owned()));
        let path = or_default(&spec.path, &format!("landing/{stream}"));
        let archive = or_default(&spec.archive, "archive");
        let failed = or_default(&spec.failed, "failed");
        for text in [&path, &archive, &failed] {
            if text.trim_matches(['.', '/']).is_empty() {
                let message = format!("`{text}` is not a folder of its own");
                self.report(text, message, "name one, as in `landing/orders`");
            }
        }
        if path.contains('*') {
            let hint = "write it like `folder: {path: landing, glob: \"*.csv\"}`";
            self.report(&path, "a folder's path has no wildcards", hint);
        }
        let settle = self.span(spec.settle.as_ref()).unwrap_or(DEFAULT_SETTLE);
        Some(Folder {
            path: PathBuf::from(path.value),
            glob: self.glob(&or_default(&spec.glob, "*"), Wildcard::WithinFolder)?,
            settle,
            archive: PathBuf::from(archive.value),
            failed: PathBuf::from(failed.value),
        })
    }

    /// Returns the URL source. `None` also stands for a source that is switched off with `enabled`.
    pub(super) fn url(&mut self, name: &Text, spec: &UrlSpec, stream: &StreamSpec) -> Option<Url> {
        let text = self.require(spec.address.as_ref(), name, "the `url` has no `address`", "add one")?;
        let hint =
            "add `load: replace` if the file is republished whole, or `load: append` if it has only new rows each time";
        self.require(stream.load, text, "a stream with a `url` must say what a changed file means", hint);
        if stream.load == Some(LoadMode::Replace) && stream.folder.is_some() {
            self.report(
                text,
                "the files of the `url` and of the `folder` would replace each other",
                "give each a stream",
            );
        }
        let every = self.span(spec.every.as_ref()).unwrap_or(DEFAULT_EVERY);
        if let Some(text) = &spec.every
            && every == Span::ZERO
        {
            self.report(text, "`every` cannot be zero", "give a length like 1h");
        }
        let max_size = spec.max_size.as_ref();
        let max_bytes = max_size.and_then(|text| {
            parse_size(text).map_err(|hint| self.report(text, format!("`{text}` is not a size"), hint)).ok()
        });
        let headers = self.headers(&spec.headers);
        let redirects: Vec<_> = spec.redirects.iter().filter_map(|text| self.web_address(text)).collect();
        let address = self.web_address(text)?;
        if let Some(switch) = &spec.enabled {
            let is_on = match switch.to_lowercase().as_str() {
                "true" | "yes" | "on" | "1" => Some(true),
                "false" | "no" | "off" | "0" => Some(false),
                _ => None,
            };
            let message = format!("`{switch}` is neither true nor false");
            let is_on = self.require(is_on, switch, message, "write one of them")?;
            if !is_on {
                return None;
            }
        }
        let origins = redirects.iter().chain([&address]).map(url::Url::origin).collect();
        Some(Url { address, every, max_bytes: max_bytes.unwrap_or(DEFAULT_MAX_BYTES), headers, origins })
    }

    pub(super) fn headers(&mut self, headers: &IndexMap<Text, Text>) -> Vec<(String, String)> {
        let is_token =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        for (name, value) in headers {
            if !is_token(name) || value.contains(char::is_control) {
                let hint = "keep its name to letters, digits and `-`, and its value to one line";
                self.report(name, format!("the header `{name}` cannot be sent"), hint);
            }
        }
        headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
    }

    pub(super) fn foreign_topic(&mut self, stream: &Text, spec: &KafkaSpec) -> ForeignTopic {
        let name = self.require(spec.topic.as_ref(), stream, "`kafka` has no `topic`", "add one");
        if let Some(name) = name
            && spec.brokers.is_none()
            && name.value == format!("{}.{stream}", self.pipeline)
        {
            self.report(
                name,
                "this is the stream's own topic, which only Tidemark writes",
                "have the producers write to another",
            );
        }
        let schema = spec.schema.as_ref().and_then(|file| self.read_file(file));
        let tls = spec.tls || spec.ca.is_some();
        if spec.brokers.is_none() && (tls || spec.user.is_some()) {
            self.report(
                stream,
                "`tls`, `ca` and `user` are for another cluster",
                "add `brokers`, or use the --kafka flags",
            );
        }
        ForeignTopic {
            name: name.map(Text::to_string).unwrap_or_default(),
            schema,
            registry: spec.registry.as_ref().and_then(|text| self.web_address(text)),
            group: spec.group.as_ref().map(Text::to_string).filter(|group| !group.is_empty()),
            brokers: spec.brokers.as_ref().map(Text::to_string),
            tls,
            authority: spec.ca.as_ref().map(|file| self.folder.join(&file.value)),
            login: spec.user.as_ref().and_then(|user| self.login(user, spec, tls)),
            changelog: Topic::changelog(format!("{}.{stream}._source", self.pipeline), 1),
        }
    }

    /// Returns the SASL mechanism, the user and the password.
    fn login(&mut self, user: &Text, spec: &KafkaSpec, tls: bool) -> Option<[String; 3]> {
        let mechanism = spec.mechanism.as_deref().unwrap_or(SASL_MECHANISMS[0]).to_lowercase();
        if !SASL_MECHANISMS.contains(&&*mechanism) {
            self.report(user, format!("`{mechanism}` is not a mechanism"), nearest(&mechanism, SASL_MECHANISMS));
        } else if mechanism == "plain" && !tls {
            self.report(user, "the mechanism plain sends the password as it is", "add `tls: true`");
        }
        let hint = "add `password: \"${PASSWORD}\"`";
        let password = self.require(spec.password.as_ref(), user, "the user has no `password`", hint)?;
        Some([mechanism.to_uppercase(), user.to_string(), password.to_string()])
    }

    /// Parses an HTTP or HTTPS URL. The message does not quote the URL, because a variable may have put a secret in it.
    pub(super) fn web_address(&mut self, text: &Text) -> Option<url::Url> {
        let address = url::Url::parse(text).ok().filter(|address| ["http", "https"].contains(&address.scheme()));
        self.require(address, text, "this is not a web address", "start it with https:// or http://")
    }
}
