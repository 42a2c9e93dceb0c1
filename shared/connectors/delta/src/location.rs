//! From what `--lake` names to a store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use url::{Position, Url};

use crate::following::{Copying, Following};
use crate::hdfs::Hdfs;
use crate::local_store::{LocalStore, create_folder};

/// A bucket's client ends each request after 30 s, and then resumes a download where it stopped. So what ends the
/// retries is their number, and not the time that they take. With short pauses, an outage still shows within seconds.
const RETRIES: usize = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

type Cause = Box<dyn std::error::Error>;

#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// It ends in a slash.
    pub url: Url,
    /// Rooted at the bucket, or at the root of the file system.
    pub store: Arc<dyn ObjectStore>,
    /// The lake's place in that store.
    pub prefix: object_store::path::Path,
    pub folder: Option<PathBuf>,
}

impl Location {
    /// A local folder is created. Nothing is asked of any other store yet.
    pub fn open(location: &Path) -> Result<Self, Cause> {
        let Some(text) = location.to_str().filter(|text| text.contains("://")) else { return Self::local(location) };
        let mut url = Url::parse(text)?;
        if url.scheme() == "file" {
            return Self::local(&url.to_file_path().map_err(|()| "write it like file:///var/lake")?);
        }
        if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err("it must be only a bucket and a path; credentials come from the environment".into());
        }
        url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
        let backoff = BackoffConfig { max_backoff: LONGEST_PAUSE, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: RETRIES, retry_timeout: Duration::MAX };
        let root = &url[..Position::BeforePath];
        let (store, copying): (Arc<dyn ObjectStore>, _) = match url.scheme() {
            "s3" | "s3a" => {
                (Arc::new(AmazonS3Builder::from_env().with_url(root).with_retry(retry).build()?), Copying::ByTheStore)
            }
            "gs" => {
                let builder = GoogleCloudStorageBuilder::from_env().with_url(root).with_retry(retry);
                (Arc::new(builder.build()?), Copying::ByTheStore)
            }
            "az" | "abfs" | "abfss" => {
                let builder = MicrosoftAzureBuilder::from_env().with_url(root).with_retry(retry);
                (Arc::new(builder.build()?), Copying::ByUpload)
            }
            "hdfs" => (Arc::new(Hdfs::new(root)?), Copying::ByUpload),
            _ => return Err("name a folder, or start with file://, s3://, gs://, az:// or hdfs://".into()),
        };
        Self::new(url, Following { store, copying }, None)
    }

    fn local(path: &Path) -> Result<Self, Cause> {
        create_folder(&std::path::absolute(path)?)?;
        let folder = path.canonicalize()?;
        let url = Url::from_directory_path(&folder).map_err(|()| "it has no URL")?;
        Self::new(url, Following { store: Arc::new(LocalStore::default()), copying: Copying::ByTheStore }, Some(folder))
    }

    fn new(url: Url, store: Following, folder: Option<PathBuf>) -> Result<Self, Cause> {
        Ok(Self { prefix: object_store::path::Path::from_url_path(url.path())?, url, store: Arc::new(store), folder })
    }
}

/// For a message: without what might be a secret.
pub(crate) fn shown(location: &Path) -> String {
    let text = location.to_string_lossy();
    let Some((scheme, rest)) = text.split_once("://") else { return text.into_owned() };
    let rest = rest.split('?').next().unwrap_or_default();
    format!(
        "{scheme}://{}",
        rest.rsplit_once('@').filter(|(user, _)| user.contains(':')).map_or(rest, |(_, host)| host)
    )
}
