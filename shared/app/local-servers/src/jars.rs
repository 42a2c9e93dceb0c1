//! Finds Java, and finds or downloads Kafka's jars.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tracing::info;

use crate::LocalServerError;
use crate::error::io_error;
use crate::server::run;

const KAFKA_VERSION: &str = "4.3.1";
const MIN_JAVA_VERSION: u32 = 17;
const COPY_JARS_GOAL: &str = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies";

pub(crate) fn java() -> Result<PathBuf, LocalServerError> {
    let in_java_home = env::var_os("JAVA_HOME").map(|home| PathBuf::from(home).join("bin/java"));
    let on_path = PathBuf::from("java");
    let homebrew = ["/opt/homebrew/opt/openjdk/bin/java", "/usr/local/opt/openjdk/bin/java"].map(PathBuf::from);
    let mut candidates = in_java_home.into_iter().chain([on_path]).chain(homebrew);
    candidates.find(|java| major_version(java) >= Some(MIN_JAVA_VERSION)).ok_or(LocalServerError::Missing {
        what: "The local Kafka needs Java 17 or later, which was not found",
        apt: "default-jre-headless",
        brew: "openjdk",
        flag: "--kafka",
    })
}

/// Reads Java's major version from a line like `openjdk version "17.0.15" 2025-04-15`.
fn major_version(java: &Path) -> Option<u32> {
    let output = Command::new(java).arg("-version").output().ok()?;
    let text = String::from_utf8(output.stderr).ok()?;
    let (_, version) = text.split_once("version \"")?;
    version.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The folder of Kafka's jars: in `KAFKA_HOME`, or else in the user's cache, which Maven fills once.
pub(crate) fn kafka_jars() -> Result<PathBuf, LocalServerError> {
    if let Some(home) = env::var_os("KAFKA_HOME").filter(|home| !home.is_empty()).map(PathBuf::from) {
        return home.join("libs").canonicalize().map_err(|_| LocalServerError::KafkaHome(home));
    }
    let cache = dirs::cache_dir().unwrap_or_else(env::temp_dir).join("tidemark");
    let jars = cache.join(format!("kafka-{KAFKA_VERSION}"));
    if !jars.is_dir() {
        download(&cache, &jars)?;
    }
    Ok(jars)
}

fn download(cache: &Path, jars: &Path) -> Result<(), LocalServerError> {
    // Downloaded to a temporary folder and renamed, so that the folder is either whole or absent.
    fs::create_dir_all(cache).map_err(io_error(cache))?;
    let staging = tempfile::tempdir_in(cache).map_err(io_error(cache))?;
    fs::write(staging.path().join("pom.xml"), include_str!("kafka.pom.xml")).map_err(io_error(staging.path()))?;
    info!("fetching Kafka {KAFKA_VERSION} (45 MB) with Maven, once, into {}", jars.display());
    let mut maven = Command::new("mvn");
    maven.args(["--batch-mode", "--quiet", COPY_JARS_GOAL, "-DincludeScope=runtime", "-DoutputDirectory=jars"]);
    maven.arg(format!("-Dkafka.version={KAFKA_VERSION}")).current_dir(staging.path());
    match run("Maven", &mut maven) {
        Ok(()) => {}
        Err(LocalServerError::Command { output, .. }) => return Err(LocalServerError::Download(output)),
        Err(_) => {
            let what = "Fetching the local Kafka needs Maven, which was not found";
            return Err(LocalServerError::Missing { what, apt: "maven", brew: "maven", flag: "--kafka" });
        }
    }
    // If the folder is there despite the error, another process has downloaded the jars meanwhile.
    match fs::rename(staging.path().join("jars"), jars) {
        Err(cause) if !jars.is_dir() => Err(io_error(jars)(cause)),
        _ => Ok(()),
    }
}
