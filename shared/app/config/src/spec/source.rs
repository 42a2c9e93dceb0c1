//! The sources that Tidemark fetches from, as written. Each may also be given as just its path, address or topic.

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema};
use serde::Deserialize;

use super::{Text, choice};

/// A landing folder. Each file in it is loaded once it is stable, and then moved away.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(rename = "Folder", transform = or_text)]
pub struct FolderSpec {
    /// Relative to the data folder. landing/STREAM by default.
    pub path: Option<Text>,
    /// The files to take, such as *.csv, or **/*.csv for subfolders too. * by default.
    pub glob: Option<Text>,
    /// How long a file must stay unchanged. 2s by default.
    pub settle: Option<Text>,
    /// Where loaded files go, relative to the landing folder. archive by default.
    pub archive: Option<Text>,
    /// Where files that were not taken go, each with its reason. failed by default.
    pub failed: Option<Text>,
}

/// A file that is fetched on a schedule.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(rename = "Url", transform = or_text)]
pub struct UrlSpec {
    /// An http or https address.
    #[serde(alias = "url")]
    pub address: Option<Text>,
    /// With false, nothing is fetched. Take it from the environment for a switch: "${FETCH:-false}".
    pub enabled: Option<Text>,
    /// 1h by default.
    pub every: Option<Text>,
    /// The largest file, such as 500MB. 1GiB by default.
    pub max_size: Option<Text>,
    /// Sent to the address's own host only. Take secrets from the environment: "Bearer ${TOKEN}".
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub headers: IndexMap<Text, Text>,
    /// Other origins that a redirect may lead to, such as https://cdn.example.org.
    #[serde(default)]
    pub redirects: Vec<Text>,
}

/// Somebody else's topic, of CSV lines, JSON or Avro.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(rename = "Kafka", transform = or_text)]
pub struct KafkaSpec {
    /// Its whole name; --topic-prefix does not apply.
    pub topic: Option<Text>,
    /// For Avro: a file with the writer's schema, relative to the pipeline file.
    pub schema: Option<Text>,
    /// For Avro: the address of a schema registry.
    pub registry: Option<Text>,
    /// The consumer group to give as ours, where ACLs ask for a certain one. It is never joined.
    pub group: Option<Text>,
    /// Another cluster, as HOST:PORT,... Tidemark's own by default.
    pub brokers: Option<Text>,
    /// For another cluster: whether it is reached over TLS.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub tls: bool,
    /// For another cluster: a PEM file with its authorities, relative to the pipeline file.
    pub ca: Option<Text>,
    /// For another cluster: who logs in.
    pub user: Option<Text>,
    /// Take it from the environment: "${PASSWORD}".
    pub password: Option<Text>,
    /// scram-sha-512 (the default), scram-sha-256 or plain.
    pub mechanism: Option<Text>,
}

/// What a load does to the rows of earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LoadMode {
    /// They stay. This is the default, but a stream with a url must say which it means.
    Append,
    /// Each file is the whole truth, and supersedes the one before.
    Replace,
}

/// Lets the JSON Schema accept a text in place of the object.
pub(super) fn or_text(schema: &mut Schema) {
    schema.insert("type".to_owned(), ["object", "string"].as_slice().into());
}

/// `short_for!(Spec.key)` implements `Deserialize` so that a bare text is short for `{key: text}`.
macro_rules! short_for {
    ($($spec:ident.$key:ident),*) => {$(
        impl<'de> Deserialize<'de> for $spec {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                use serde::de::{Error, Unexpected};
                use super::shorthand::Node;

                struct LongForm($spec);

                impl<'de> Deserialize<'de> for LongForm {
                    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                        // This does not recurse: `#[serde(remote = "Self")]` makes the derived `deserialize` an
                        // inherent function, which wins over the trait's.
                        $spec::deserialize(deserializer).map(Self)
                    }
                }

                match Node::<_>::read(deserializer)? {
                    Node::Text(text) => Ok(Self { $key: Some(text), ..Self::default() }),
                    Node::Map(LongForm(spec)) => Ok(spec),
                    Node::List(_) => Err(Error::invalid_type(Unexpected::Seq, &"one value, or keys and values")),
                }
            }
        }
    )*};
}

pub(super) use short_for;

short_for!(FolderSpec.path, UrlSpec.address, KafkaSpec.topic);
