//! Folders, URLs and other people's topics, and the streams whose rows supersede each other.

mod folder;
mod publisher;
mod topic;
mod url;

pub use publisher::Publisher;
