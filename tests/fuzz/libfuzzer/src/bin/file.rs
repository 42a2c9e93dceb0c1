#![no_main]

libfuzzer_sys::fuzz_target!(
    // libFuzzer's hook would also abort at the panics of other people's decoders, which the reader catches.
    init: drop(std::panic::take_hook()),
    |bytes: &[u8]| tidemark_fuzz::file(bytes)
);
