//! The examples, which are built into the binary.

use include_dir::{Dir, include_dir};

pub static EXAMPLES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../examples");

pub fn names() -> impl Iterator<Item = &'static str> {
    EXAMPLES.dirs().filter_map(|example| example.path().to_str())
}
