//! Finding Java, and Kafka's jars.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tracing::info;

use crate::InfraError;
use crate::error::at;
use crate::server::run;

const KAFKA_VERSION: &str = "4.3.1";
const LEAST_JAVA: u32 = 17;
const COPY_JARS: &str = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies";

pub(crate) fn java() -> Result<PathBuf, InfraError> {
    let homes = env::var_os("JAVA_HOME").map(PathBuf::from).into_iter();
    let brewed = ["/opt/homebrew/opt/openjdk/bin/java", "/usr/local/opt/openjdk/bin/java"].map(PathBuf::from);
    let mut candidates = homes.map(|home| home.join("bin/java")).chain([PathBuf::from("java")]).chain(brewed);
    candidates.find(|java| major_version(java) >= Some(LEAST_JAVA)).ok_or(InfraError::Missing {
        what: "The local Kafka needs Java 17 or later, which was not found",
        apt: "default-jre-headless",
        brew: "openjdk",
        flag: "--kafka",
    })
}

/// From a line like `openjdk version "17.0.15" 2025-04-15`.
fn major_version(java: &Path) -> Option<u32> {
    let output = String::from_utf8(Command::new(java).arg("-version").output().ok()?.stderr).ok()?;
    output.split_once("version \"")?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The folder of Kafka's jars: that of `KAFKA_HOME`, or else one in the user's cache, which Maven fills once.
pub(crate) fn kafka_jars() -> Result<PathBuf, InfraError> {
    if let Some(home) = env::var_os("KAFKA_HOME").filter(|home| !home.is_empty()).map(PathBuf::from) {
        return home.join("libs").canonicalize().map_err(|_| InfraError::KafkaHome(home));
    }
    let cache = dirs::cache_dir().unwrap_or_else(env::temp_dir).join("tidemark");
    let jars = cache.join(format!("kafka-{KAFKA_VERSION}"));
    if !jars.is_dir() {
        download(&cache, &jars)?;
    }
    Ok(jars)
}

fn download(cache: &Path, jars: &Path) -> Result<(), InfraError> {
    // Made aside and renamed, so that the folder is either whole or absent.
    let work = fs::create_dir_all(cache).and_then(|()| tempfile::tempdir_in(cache)).map_err(at(cache))?;
    fs::write(work.path().join("pom.xml"), include_str!("kafka.pom.xml")).map_err(at(work.path()))?;
    info!("fetching Kafka {KAFKA_VERSION} (45 MB) with Maven, once, into {}", jars.display());
    let mut maven = Command::new("mvn");
    maven.args(["--batch-mode", "--quiet", COPY_JARS, "-DincludeScope=runtime", "-DoutputDirectory=jars"]);
    match run("Maven", maven.arg(format!("-Dkafka.version={KAFKA_VERSION}")).current_dir(work.path())) {
        Ok(()) => {}
        Err(InfraError::Command { output, .. }) => return Err(InfraError::Download(output)),
        Err(_) => {
            let what = "Fetching the local Kafka needs Maven, which was not found";
            return Err(InfraError::Missing { what, apt: "maven", brew: "maven", flag: "--kafka" });
        }
    }
    match fs::rename(work.path().join("jars"), jars) {
        Err(cause) if !jars.is_dir() => Err(at(jars)(cause)),
        _ => Ok(()),
    }
}
