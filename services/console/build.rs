fn main() {
    // They are built into the binary, and a new file among them would otherwise go unnoticed.
    println!("cargo::rerun-if-changed=web");
}
