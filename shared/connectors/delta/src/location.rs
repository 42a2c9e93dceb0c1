//! Takes the path or URL that `--lake` names, and gives an object store for it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use url::{Position, Url};

use crate::local_store::{LocalStore, create_folder};
use crate::redirecting_store::{CopyMethod, RedirectingStore};

/// Retries are limited by their number, and not by time. A bucket's client ends each request after 30 s and resumes the
/// download as a retry, so a time limit would fail a large download. With short pauses, an outage still shows within
/// seconds.
const MAX_RETRIES: usize = 10;
const MAX_BACKOFF: Duration = Duration::from_secs(2);

type OpenError = Box<dyn std::error::Error>;

#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// The lake's URL, ending in a slash.
    pub url: Url,
    /// Rooted at the bucket, or at the root of the file system.
    pub store: Arc<dyn ObjectStore>,
    /// The lake's place in that store.
    pub prefix: object_store::path::Path,
    /// `None` unless the lake is in the file system.
    pub folder: Option<PathBuf>,
}

impl Location {
    /// A local folder is created. Nothing is asked of any other store yet.
    pub fn open(location: &Path) -> Result<Self, OpenError> {
        let Some(text) = location.to_str().filter(|text| text.contains("://")) else { return Self::local(location) };
        let mut url = Url::parse(text)?;
        if url.scheme() == "file" {
            return Self::local(&url.to_file_path().map_err(|()| "write it like file:///var/lake")?);
        }
        if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err("it must be only a bucket and a path; credentials come from the environment".into());
        }
        url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
        let backoff = BackoffConfig { max_backoff: MAX_BACKOFF, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: MAX_RETRIES, retry_timeout: Duration::MAX };
        let root = &url[..Position::BeforePath];
        let (store, copy_method): (Arc<dyn ObjectStore>, _) = match url.scheme() {
            "s3" | "s3a" => {
                (Arc::new(AmazonS3Builder::from_env().with_url(root).with_retry(retry).build()?), CopyMethod::Native)
            }
            "gs" => {
                let builder = GoogleCloudStorageBuilder::from_env().with_url(root).with_retry(retry);
                (Arc::new(builder.build()?), CopyMethod::Native)
            }
            "az" | "abfs" | "abfss" => {
                let builder = MicrosoftAzureBuilder::from_env().with_url(root).with_retry(retry);
                (Arc::new(builder.build()?), CopyMethod::Upload)
            }
            #[cfg(feature = "hdfs")]
            "hdfs" => (Arc::new(crate::hdfs::Hdfs::new(root)?), CopyMethod::Upload),
            #[cfg(not(feature = "hdfs"))]
            "hdfs" => return Err("this build leaves HDFS out; use a package, or build with `--features hdfs`".into()),
            _ => return Err("name a folder, or start with file://, s3://, gs://, az:// or hdfs://".into()),
        };
        Self::new(url, RedirectingStore { store, copy_method }, None)
    }

    fn local(path: &Path) -> Result<Self, OpenError> {
        create_folder(&std::path::absolute(path)?)?;
        let folder = path.canonicalize()?;
        let url = Url::from_directory_path(&folder).map_err(|()| "it has no URL")?;
        let store = RedirectingStore { store: Arc::new(LocalStore::default()), copy_method: CopyMethod::Native };
        Self::new(url, store, Some(folder))
    }

    fn new(url: Url, store: RedirectingStore, folder: Option<PathBuf>) -> Result<Self, OpenError> {
        Ok(Self { prefix: object_store::path::Path::from_url_path(url.path())?, url, store: Arc::new(store), folder })
    }
}

/// Returns the location for use in a message, without the password and the query, which might be secret.
pub(crate) fn redacted(location: &Path) -> String {
    let text = location.to_string_lossy();
    let Some((scheme, rest)) = text.split_once("://") else { return text.into_owned() };
    let rest = rest.split('?').next().unwrap_or_default();
    let without_password = match rest.rsplit_once('@') {
        Some((user, host)) if user.contains(':') => host,
        _ => rest,
    };
    format!("{scheme}://{without_password}")
}
