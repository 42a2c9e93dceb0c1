//! Which field a header, or a path in a nested record, stands for.
//!
//! A field answers to its own name, and to the aliases that the pipeline file lists in its `from`. A name matches
//! either exactly or *folded*, which ignores case, spaces, punctuation and accents.

use tidemark_plan::{Field, Stream};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::Refusal;
use crate::layout::field_names;
use crate::plan::Purpose;
use crate::text::excerpt;

/// The columns that we add to exported and replayed rejects. They match only exactly: folding drops the underscore, so
/// `_reason` would otherwise feed a user's field called `reason`.
const REJECT_COLUMNS: [&str; 5] = ["_reject", "_reason", "_original", "_file_name", "_replay_of"];

/// How well a name matches; the rank that sorts first is the best. An exact match beats a [folded](fold) match, so that
/// `rate` wins over `rate %`. After that, the order of the field's [names](names_of) decides, and last how
/// closely the name is spelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    is_folded: bool,
    position: usize,
    /// Whether the name differs in more than case.
    is_respelled: bool,
}

/// A field that a column could feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Match {
    pub field: usize,
    pub rank: Rank,
}

/// For each field, the names that it answers to.
pub(crate) struct Names {
    by_field: Vec<Vec<Name>>,
    fields: Vec<String>,
    are_numeric: Vec<bool>,
    has_extract: Vec<bool>,
}

struct Name {
    written: String,
    folded: String,
}

/// The names that a field answers to, best first.
///
/// 1. The aliases that are a path, or another spelling of the field's name. `id: {from: [user.id]}` prefers `user.id`
///    to `id`, and `rate: {from: [Rate %]}` prefers `Rate %` to `rate`.
/// 2. The field's own name, unless another field [takes it](takes_name_from).
/// 3. The other aliases. `city: {from: [Town]}` reads `Town` only if there is no `city`.
fn names_of<'a>(field: &'a Field, stream: &Stream) -> Vec<&'a String> {
    let own_name = &field.column.name;
    let is_specific = |alias: &&String| is_path(alias) || fold(alias) == fold(own_name);
    let (specific, others): (Vec<_>, Vec<_>) = field.aliases.iter().partition(is_specific);
    let is_taken = || stream.fields.iter().any(|other| takes_name_from(other, field));
    let own_name = (field.aliases.is_empty() || !is_taken()).then_some(own_name);
    specific.into_iter().chain(own_name).chain(others).collect()
}

/// Whether a name is a path, like `user.name` and unlike `Amt.`.
fn is_path(name: &str) -> bool {
    !name.contains(' ') && name.trim_matches('.').contains(['.', '['])
}

/// The names that a field answers to in exported and replayed rejects. Those have each cell under its field's own name,
/// so that name always comes first, and no other field [takes it](takes_name_from).
fn names_in_rejects<'a>(field: &'a Field, stream: &Stream) -> Vec<&'a String> {
    let belongs_to_another_field = |alias: &String| {
        stream.fields.iter().any(|owner| owner.column.name.eq_ignore_ascii_case(alias) && takes_name_from(field, owner))
    };
    let aliases = field.aliases.iter().filter(|alias| !belongs_to_another_field(alias));
    std::iter::once(&field.column.name).chain(aliases).collect()
}

/// Whether `taker` lists the name of `owner` in its `from`, and gets the column of that name to itself. With
/// `booked: {from: [date]}` and `date: {from: [value_date]}`, the column `date` feeds only `booked`, the taker.
///
/// The column feeds both fields if the owner has no `from` to read instead, if the taker only `extract`s a part of the
/// value, or if the two have an alias in common.
fn takes_name_from(taker: &Field, owner: &Field) -> bool {
    let is_shared = owner.aliases.is_empty()
        || taker.extract.is_some()
        || taker.aliases.iter().any(|alias| owner.aliases.contains(alias));
    !is_shared && taker.aliases.iter().any(|alias| alias.eq_ignore_ascii_case(&owner.column.name))
}

impl Names {
    pub fn of(stream: &Stream, purpose: Purpose) -> Self {
        let names = |field: &Field| {
            let written = match purpose {
                Purpose::Rejects => names_in_rejects(field, stream),
                Purpose::File | Purpose::Message => names_of(field, stream),
            };
            written.into_iter().map(|name| Name { written: name.clone(), folded: fold(name) }).collect()
        };
        let are_numeric = stream.fields.iter().map(|field| field.column.ty.is_numeric()).collect();
        let has_extract = stream.fields.iter().map(|field| field.extract.is_some()).collect();
        Self {
            by_field: stream.fields.iter().map(names).collect(),
            fields: field_names(stream),
            are_numeric,
            has_extract,
        }
    }

    pub fn is_numeric(&self, field: usize) -> bool {
        self.are_numeric[field]
    }

    pub fn fields(&self) -> &[String] {
        &self.fields
    }

    /// The fields that a column's name stands for. If some field matches exactly, those that match only when folded are
    /// left out. An exact match by a field with `extract` leaves nothing out, since it takes only a part of the value.
    pub fn matching(&self, name: &str) -> Vec<Match> {
        let mut matches = self.find(name, false);
        if matches.iter().all(|exact| self.has_extract[exact.field]) && !REJECT_COLUMNS.contains(&name) {
            let mut folded = self.find(name, true);
            folded.retain(|found| matches.iter().all(|exact| exact.field != found.field));
            matches.append(&mut folded);
        }
        matches
    }

    fn find(&self, name: &str, is_folded: bool) -> Vec<Match> {
        let lowered = name.trim().to_lowercase();
        let wanted = if is_folded { fold(name) } else { name.trim().to_owned() };
        let is_wanted = |known: &Name| {
            let spelling = if is_folded { &known.folded } else { &known.written };
            wanted == *spelling
        };
        let best_match = |(field, names): (usize, &Vec<Name>)| {
            let position = names.iter().position(is_wanted)?;
            let is_same_word = |known: &Name| known.written.to_lowercase() == lowered;
            let is_respelled = !names.iter().any(is_same_word);
            Some(Match { field, rank: Rank { is_folded, position, is_respelled } })
        };
        self.by_field.iter().enumerate().filter_map(best_match).collect()
    }

    /// Refuses a column that several fields take by accident: under different names that match only when folded, as
    /// `User ID` matches both `user_id` and `userid`.
    /// `takers` are the matches of the fields for which this column is the best match.
    pub fn check_shared(&self, column: &str, takers: impl Iterator<Item = Match>) -> Result<(), Refusal> {
        let takers = takers.filter(|taker| !self.has_extract[taker.field]);
        let matched_name = |taker: Match| &self.by_field[taker.field][taker.rank.position].written;
        let mut takers = takers.map(|taker| (taker.field, matched_name(taker)));
        let Some((first, name)) = takers.next() else { return Ok(()) };
        match takers.find(|(_, other_name)| other_name.to_lowercase() != name.to_lowercase()) {
            Some((second, _)) => {
                let fields = [first, second].map(|field| self.fields[field].clone());
                Err(Refusal::SharedColumn { column: excerpt(column.as_bytes()), fields })
            }
            None => Ok(()),
        }
    }

    /// The fields whose `from` spells out a path below `path`, as `user.id` is below `user`.
    ///
    /// If the value at `path` is null, the caller passes that null on to these fields, with the rank of the match. So
    /// `id: {from: [user.id]}` is null in `{"id": 2, "user": null}`, and does not fall back on the outer `id`.
    pub fn certainly_under(&self, path: &str) -> Vec<Match> {
        let leads_through =
            |name: &Name| name.written.strip_prefix(path).is_some_and(|rest| rest.starts_with(['.', '[']));
        let best_match = |(field, names): (usize, &Vec<Name>)| {
            let position = names.iter().position(leads_through)?;
            Some(Match { field, rank: Rank { is_folded: false, position, is_respelled: false } })
        };
        self.by_field.iter().enumerate().filter_map(best_match).collect()
    }

    /// The fields that may be nested below `path`, because one of their names begins with it when both are folded. For
    /// `user`, that is `user.name` and `user_name`, but also `users`.
    pub fn possibly_under(&self, path: &str) -> Vec<usize> {
        let folded = folded_letters(path);
        let leads_through = |name: &Name| name.folded.len() > folded.len() && name.folded.starts_with(&folded);
        (0..self.by_field.len()).filter(|field| self.by_field[*field].iter().any(leads_through)).collect()
    }
}

/// Normalises a name, so that headers match whatever their case, spaces, punctuation and accents, and however Unicode
/// composes them. A name with no letter or digit, like `%`, is only trimmed.
pub(crate) fn fold(name: &str) -> String {
    let folded = folded_letters(name);
    if folded.is_empty() { name.trim().to_owned() } else { folded }
}

fn folded_letters(name: &str) -> String {
    // A fast path that avoids Unicode's tables: every small request has its names folded.
    if name.is_ascii() {
        let mut letters = name.to_ascii_lowercase();
        letters.retain(|c| c.is_ascii_alphanumeric());
        return letters;
    }
    // Through upper case, which makes ß and ss, ς and σ, and ı and i the same. Japanese voicing marks are not accents.
    let letters = name.nfkd().filter(|c| c.is_alphanumeric() || matches!(c, '\u{3099}' | '\u{309a}'));
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// Splits a header into words of lower-case ASCII: `film` and `id` for `FilmID`. Other scripts are left out.
pub fn ascii_words(header: &str) -> Vec<String> {
    let letters: Vec<_> =
        header.replace('ß', "ss").nfkd().filter(|c| !is_combining_mark(*c) && !"'’".contains(*c)).collect();
    let mut spaced = String::new();
    for (at, letter) in letters.iter().enumerate() {
        let before = |back: usize| at.checked_sub(back).map(|at| letters[at]);
        // Two capitals before it and two small letters after it: the `L` of `PULocation`, but not the `D` of `IMDb`.
        let follows_acronym = [1, 2].map(before).iter().all(|c| c.is_some_and(|c| c.is_ascii_uppercase()))
            && letters.get(at + 1..at + 3).is_some_and(|next| next.iter().all(char::is_ascii_lowercase));
        let follows_lowercase = before(1).is_some_and(|c| c.is_ascii_lowercase());
        if letter.is_ascii_uppercase() && (follows_lowercase || follows_acronym) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}
