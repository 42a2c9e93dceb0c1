//! Takes a word decoded as windows-1252 and says whether it could be west European.
//!
//! With little to go on, an encoding detector takes windows-1252's `£` for Polish `Ł`, and `Tromsø` for Lithuanian. But
//! windows-1252 is by far the commonest code page, so we choose it without the detector if every word makes sense in
//! it.

/// The accented letters of French, German, Spanish, Portuguese, Italian and Catalan, the Nordic languages, and Dutch.
const ALPHABETS: [&str; 8] =
    ["àâçéèêëîïôùûüœ", "äöüßé", "áéíóúñü", "áàâãçéêíóôõú", "àèéìòùíïóúç", "æøåéó", "äöåéšž", "éëïöü"];
/// Signs that are no evidence against windows-1252 wherever they stand. A word is split at them, and its parts judged.
const PUNCTUATION: &str = "€’‘“”„«»–—…·•°®™©§±\u{a0}\u{ad}";
const UNITS: [&str; 16] =
    ["m²", "m³", "cm²", "cm³", "mm²", "mm³", "km²", "km³", "ft²", "ft³", "r²", "nº", "£m", "£k", "£bn", "k£"];
/// The characters that make sense as a word by themselves, like the `£` of `£5` or French `à`.
const SIGNS: &str = "£¥¢¼½¾²³ºªµ×÷àéèåøö";

/// Whether `word` makes sense in windows-1252. A word is a run of letters and of characters that are not ASCII.
pub(super) fn is_western(word: &str) -> bool {
    word.split(|c| PUNCTUATION.contains(c)).all(|part| {
        let part = part.to_lowercase();
        let letters: Vec<_> = part.trim_start_matches(['µ', '¿', '¡']).chars().collect();
        match letters[..] {
            _ if UNITS.contains(&part.as_str()) || letters.iter().all(char::is_ascii) => true,
            [sign] => SIGNS.contains(sign),
            _ => is_spelled_right(&letters),
        }
    })
}

/// Whether a word is like `Plzeò`, `Gdañsk` or `Ìîñêâà`, which is how windows-1252 shows other languages. Icelandic is
/// neither foreign nor western.
pub(super) fn is_foreign(word: &str) -> bool {
    let is_other_script = word.chars().count() > 2 && !word.contains(|c: char| c.is_ascii());
    (is_other_script || word.contains(['ì', 'è', 'ø', 'ò', 'ù', 'ñ', '³']))
        && !word.contains(['ð', 'þ'])
        && !is_western(word)
}

/// Whether the accented letters all belong to one of the [`ALPHABETS`], and stand where those languages put them. For
/// example, Spanish has `ñ` only before a vowel, so `Gdañsk` fails.
fn is_spelled_right(letters: &[char]) -> bool {
    let is_vowel = |c: Option<&char>| c.is_some_and(|c| "aeiouyáéíóú".contains(*c));
    let is_in_place = |(at, letter): (usize, &char)| {
        let before = at.checked_sub(1).map(|at| &letters[at]);
        let after = letters.get(at + 1);
        match letter {
            'ì' | 'ù' => after.is_none(),
            'à' | 'è' | 'ò' => !is_vowel(after) && (*letter == 'è' || !is_vowel(before) || before == Some(&'i')),
            'ñ' => is_vowel(after),
            'õ' => after == Some(&'e'),
            'ã' => after.is_none_or(|c| "oes".contains(*c)),
            _ => true,
        }
    };
    ALPHABETS.iter().any(|accented| letters.iter().all(|c| c.is_ascii() || accented.contains(*c)))
        && letters.iter().any(char::is_ascii)
        && !letters.windows(3).any(|run| run.iter().all(|c| !c.is_ascii()))
        && letters.iter().enumerate().all(is_in_place)
}
