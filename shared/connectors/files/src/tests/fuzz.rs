//! Mutation fuzzing from a fixed seed. `FUZZ_ROUNDS` and `FUZZ_SEED` run it longer, and elsewhere.

use rand::prelude::*;

use super::containers::{avro, gzip, parquet, zip};
use super::json::{FIRST, SECOND};
use super::*;

const PIECES: [&[u8]; 24] = [
    b"\"",
    b"\"\"",
    b"\\",
    b"\\\"",
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\xc3",
    b" ",
    b"#",
    b"{",
    b"}",
    b"[",
    b"]",
    b":",
    b"1,234",
    b"01/02/03",
    b"null",
    b"Total",
    b"\xef\xbb\xbf",
];

fn mutated(seed: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..rng.random_range(1..6) {
        let start = rng.random_range(0..=input.len());
        let end = input.len().min(start + [0, 1, 1, 8, 1000].choose(rng).unwrap());
        let from = rng.random_range(0..seed.len());
        let insert = match rng.random_range(0..4) {
            0 => vec![rng.random()],
            1 => seed[from..seed.len().min(from + 30)].to_vec(),
            _ => PIECES.choose(rng).unwrap().to_vec(),
        };
        input.splice(start..end, insert);
    }
    input
}

#[test]
fn damaged_input_is_loaded_or_refused_and_every_row_is_accounted_for() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let texts = [
        CLEAN.to_owned(),
        format!("Title\n#c\n{}\n\nNote: x", CLEAN.replace(',', "\t")),
        format!("sep=;\r\n{}", CLEAN.replace(',', ";")),
        format!("{FIRST}\n{SECOND}\n"),
        format!("[{FIRST},\n{SECOND}]"),
        format!("{{\"a\": {{\"b\": [{FIRST}, {SECOND}]}}, \"c\": 1}}"),
        "[[\"code\",\"sold\",\"at\"],[\"A\",1,45000]]".to_owned(),
    ];
    let packed = [gzip(CLEAN), zip(&[("a.csv", CLEAN.as_bytes())]), parquet(3.0), avro()];
    let seeds: Vec<_> = texts.map(String::into_bytes).into_iter().chain(packed).collect();
    let streams =
        [stream("derive: {share: 12 / sold}"), stream_of("{fields: {city: list, sold: float, x: {from: [x.0]}}}")];
    let (tight, mut rng) = (
        Limits { row_bytes: 100, columns: 5, depth: 2, unpacked_bytes: 200 },
        StdRng::seed_from_u64(setting("FUZZ_SEED", 3)),
    );
    for round in 0..setting("FUZZ_ROUNDS", 3000) {
        let input = mutated(seeds.choose(&mut rng).unwrap(), &mut rng);
        let options = if round % 5 == 0 { Options { limits: tight, ..options() } } else { options() };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let inferred = InferredSchema::of(&input.clone().into(), &options).map(drop);
            [inferred, load_with(&streams[round as usize % 2], &input, &options).map(drop)]
        }));
        let is_orderly =
            |outcomes: &[_; 2]| outcomes.iter().all(|outcome| matches!(outcome, Ok(()) | Err(ReadError::Refused(_))));
        assert!(outcome.as_ref().is_ok_and(is_orderly), "round {round}: {:?}: {outcome:?}", printable(&input));
    }
}
