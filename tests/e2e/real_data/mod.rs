//! Published data, against figures from elsewhere. The files may not be copied into the repository, so these run only
//! when asked for; docs/contributing.md says how.

mod boxoffice;
mod covid;
mod files;
mod learn;
mod models;
mod windows;

use std::path::PathBuf;

fn path(file: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("TIDEMARK_REAL_DATA").expect("TIDEMARK_REAL_DATA names the folder")).join(file)
}
