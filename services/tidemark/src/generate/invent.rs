//! Makes up a random cell from nothing but its field's type and rules.

use rand::prelude::*;
use regex_syntax::hir::{Class, Hir, HirKind};
use serde_json::{Value as Json, json};
use tidemark_plan::{Field, Rule};
use tidemark_types::{Span, Timestamp, Type, Value};

/// What a field is to its stream, where that changes which values suit it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The event time.
    Time,
    /// Part of a primary key.
    PrimaryKey,
    Other,
}

pub fn cell(field: &Field, role: Role, rng: &mut StdRng) -> Json {
    let name = &field.column.name;
    let ty = field.column.ty;
    if let Some(allowed) = field.one_of.as_ref().and_then(|rule| rule.test.choose(rng)) {
        return to_json(allowed, ty);
    }
    if role != Role::Time
        && let Some(rule) = field.extract.as_ref().or(field.pattern.as_ref())
        && let Ok(pattern) = regex_syntax::parse(rule.test.as_str())
    {
        let mut text = String::new();
        push_match(&pattern, rng, &mut text);
        return text.into();
    }
    // `share`, from 0 to 1, says where in its range the value lies. Cubing it makes low values common and the rest
    // rare, as in real data. Keys are spread evenly, so that fewer rows replace each other.
    let share = if role == Role::PrimaryKey { rng.random() } else { rng.random::<f64>().powi(3) };
    match ty {
        Type::Text => {
            let distinct_values = if role == Role::PrimaryKey { 1000.0 } else { 50.0 };
            format!("{name} {}", (share * distinct_values) as u32 + 1).into()
        }
        Type::List => format!("{name} {}", (share * 10.0) as u32 + 1).into(),
        Type::Bool => rng.random::<bool>().into(),
        Type::Int | Type::Float | Type::Decimal { .. } => number(field, share),
        Type::Date | Type::Timestamp => {
            let bound = |rule: &Option<Rule<Value<'_>>>| rule.as_ref()?.test.instant();
            let latest = bound(&field.max).unwrap_or(Timestamp::MAX).min(Timestamp::now());
            let max_age = if role == Role::Time { Span::ZERO } else { Span::days(30) };
            let time = Timestamp::from_micros(latest.micros() - (share * max_age.micros() as f64) as i64);
            let time = time.max(bound(&field.min).unwrap_or(Timestamp::MIN));
            let value = if ty == Type::Date { Value::Date(time.days()) } else { Value::Timestamp(time) };
            to_json(&value, ty)
        }
    }
}

/// The number that lies `share` (0 to 1) of the way through the field's range.
fn number(field: &Field, share: f64) -> Json {
    let ty = field.column.ty;
    let bound = |rule: &Option<Rule<Value<'_>>>| rule.as_ref()?.test.float(ty);
    // `span` is the width of the range if a bound is missing, and `digits` the number of decimal places.
    let (span, digits) = match ty {
        Type::Decimal { precision, scale } => (10_f64.powi((precision - scale).min(3).into()), scale.min(2)),
        Type::Float => (1000.0, 2),
        _ => (1000.0, 0),
    };
    let default_min = match bound(&field.max) {
        Some(max) if max <= 0.0 => max - span,
        _ => 0.0,
    };
    let min = bound(&field.min).unwrap_or(default_min);
    let max = bound(&field.max).unwrap_or(min + span);
    let unit = 10_f64.powi(digits.into());
    let rounded = ((min + share * (max - min)) * unit).round() / unit;
    let number = rounded.max(min).min(max);
    if ty == Type::Int { json!(number as i64) } else { json!(number) }
}

fn to_json(value: &Value<'_>, ty: Type) -> Json {
    match value {
        Value::Text(text) => json!(text),
        Value::Int(int) => json!(int),
        Value::Bool(truth) => json!(truth),
        Value::Timestamp(time) => json!(time.to_string()),
        Value::Date(days) => json!(Timestamp::from_days(*days).utc().date_naive().to_string()),
        other => json!(other.float(ty)),
    }
}

/// Appends a random text that the regular expression matches, in letters and digits where it has the choice.
fn push_match(pattern: &Hir, rng: &mut StdRng, text: &mut String) {
    match pattern.kind() {
        HirKind::Literal(literal) => text.push_str(&String::from_utf8_lossy(&literal.0)),
        HirKind::Class(Class::Unicode(class)) => {
            let in_class = |c: &char| class.iter().any(|range| (range.start()..=range.end()).contains(c));
            let plain = ('0'..='z').filter(char::is_ascii_alphanumeric).filter(in_class).choose(rng);
            text.extend(plain.or_else(|| class.iter().choose(rng).map(|range| range.end())));
        }
        HirKind::Repetition(repetition) => {
            let max = repetition.max.unwrap_or(u32::MAX).min(repetition.min.saturating_add(4));
            for _ in 0..rng.random_range(repetition.min..=max) {
                push_match(&repetition.sub, rng, text);
            }
        }
        HirKind::Capture(capture) => push_match(&capture.sub, rng, text),
        HirKind::Concat(parts) => parts.iter().for_each(|part| push_match(part, rng, text)),
        HirKind::Alternation(choices) => {
            if let Some(choice) = choices.choose(rng) {
                push_match(choice, rng, text);
            }
        }
        HirKind::Empty | HirKind::Look(_) | HirKind::Class(Class::Bytes(_)) => {}
    }
}
