//! Which field a header, or a path in a nested record, stands for.

use tidemark_pipeline::Stream;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// These come with exported and replayed rejects, and are not a user's `reason` or `file_name`.
const OUR_OWN: [&str; 5] = ["_reject", "_reason", "_original", "_file_name", "_replay_of"];

/// How well a name matches; less is better. One that is spelled exactly beats one that only folds to it, so that `rate`
/// wins over `rate %`. After that, a field's own name comes first, and then its `from` in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    is_folded: bool,
    position: usize,
    /// Whether it differs in more than case.
    is_respelled: bool,
}

/// For each field, the names that it answers to: as written, and folded.
pub(crate) struct Names(Vec<Vec<(String, String)>>);

impl Names {
    pub fn of(stream: &Stream) -> Self {
        let both = |name: &String| (name.clone(), fold(name));
        Self(
            stream
                .fields
                .iter()
                .map(|field| [&field.column.name].into_iter().chain(&field.aliases).map(both).collect())
                .collect(),
        )
    }

    pub fn fields(&self) -> usize {
        self.0.len()
    }

    /// The fields that a name stands for. If some field has it exactly, no other gets it by folding.
    pub fn matching(&self, name: &str) -> Vec<(usize, Rank)> {
        let lowered = name.trim().to_lowercase();
        let find = |is_folded: bool, name: &str| -> Vec<_> {
            let is_it = |(exact, folded): &(String, String)| name == if is_folded { folded } else { exact };
            let rank = |(field, names): (usize, &Vec<(String, String)>)| {
                let position = names.iter().position(is_it)?;
                Some((field, Rank { is_folded, position, is_respelled: names[position].0.to_lowercase() != lowered }))
            };
            self.0.iter().enumerate().filter_map(rank).collect()
        };
        Some(find(false, name.trim()))
            .filter(|exact| !exact.is_empty() || OUR_OWN.contains(&name))
            .unwrap_or_else(|| find(true, &fold(name)))
    }

    /// The fields with a name that could be a path that leads through this one.
    pub fn within(&self, path: &str) -> Vec<usize> {
        let folded = folded_letters(path);
        let leads_through = |(_, name): &(String, String)| name.len() > folded.len() && name.starts_with(&folded);
        (0..self.0.len()).filter(|field| self.0[*field].iter().any(leads_through)).collect()
    }
}

/// Headers match whatever their case, spaces, punctuation and accents, and however Unicode composes them.
pub(crate) fn fold(name: &str) -> String {
    Some(folded_letters(name)).filter(|folded| !folded.is_empty()).unwrap_or_else(|| name.trim().to_owned())
}

fn folded_letters(name: &str) -> String {
    // The same, without the tables of Unicode: every small request has its names folded.
    if name.is_ascii() {
        let mut letters = name.to_ascii_lowercase();
        letters.retain(|c| c.is_ascii_alphanumeric());
        return letters;
    }
    // Through upper case, which makes ß and ss, ς and σ, and ı and i the same. Japanese voicing marks are no accents.
    let letters = name.nfkd().filter(|c| c.is_alphanumeric() || matches!(c, '\u{3099}' | '\u{309a}'));
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// The words of a header in small ASCII letters, as for a name: `film` and `id` for `FilmID`. Other scripts are left out.
pub fn ascii_words(header: &str) -> Vec<String> {
    let letters: Vec<_> =
        header.replace('ß', "ss").nfkd().filter(|c| !is_combining_mark(*c) && !"'’".contains(*c)).collect();
    let mut spaced = String::new();
    for (at, letter) in letters.iter().enumerate() {
        let before = |back: usize| at.checked_sub(back).map(|at| letters[at]);
        let ends_capitals = [1, 2].map(before).iter().all(|c| c.is_some_and(|c| c.is_ascii_uppercase()))
            && letters.get(at + 1..at + 3).is_some_and(|next| next.iter().all(char::is_ascii_lowercase));
        if letter.is_ascii_uppercase() && (before(1).is_some_and(|c| c.is_ascii_lowercase()) || ends_capitals) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}
