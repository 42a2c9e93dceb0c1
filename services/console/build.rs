//! Copies plotly.js out of the `plotly` crate's sources. Compiling that crate would build 30 others for this one file.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn main() {
    // The pages are built into the binary, and a new file among them would otherwise go unnoticed.
    println!("cargo::rerun-if-changed=web");
    println!("cargo::rerun-if-changed=../../Cargo.lock");
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let script = fs::read(find_plotly_js()).expect("plotly.js can be read");
    fs::write(out_dir.join("plotly.js"), script).expect("OUT_DIR can be written");
}

/// `cargo metadata` fetches every locked crate, and names each one's manifest in a JSON string.
fn find_plotly_js() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    let output = cargo.args(["metadata", "--format-version=1", "--locked"]).output().expect("cargo can be run");
    assert!(output.status.success(), "cargo metadata failed: {}", String::from_utf8_lossy(&output.stderr));
    let metadata = String::from_utf8_lossy(&output.stdout);
    let manifests = metadata.split('"').filter(|text| text.ends_with("Cargo.toml"));
    let mut scripts = manifests.map(|manifest| Path::new(manifest).with_file_name("resource/plotly.min.js"));
    scripts.find(|script| script.exists()).expect("the plotly crate carries resource/plotly.min.js")
}
