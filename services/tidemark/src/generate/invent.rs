//! A cell from nothing but its field's type and rules.

use rand::prelude::*;
use regex_syntax::hir::{Class, Hir, HirKind};
use serde_json::{Value as Json, json};
use tidemark_plan::{Field, Rule};
use tidemark_types::{Span, Timestamp, Type, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The event time.
    Time,
    /// Part of a primary key.
    Identity,
    Other,
}

pub fn cell(field: &Field, role: Role, rng: &mut StdRng) -> Json {
    let (name, ty) = (&field.column.name, field.column.ty);
    if let Some(allowed) = field.one_of.as_ref().and_then(|rule| rule.test.choose(rng)) {
        return written(allowed, ty);
    }
    let pattern = field.extract.as_ref().or(field.pattern.as_ref()).filter(|_| role != Role::Time);
    if let Some(pattern) = pattern.and_then(|rule| regex_syntax::parse(rule.test.as_str()).ok()) {
        let mut text = String::new();
        matching(&pattern, rng, &mut text);
        return text.into();
    }
    // Real values are seldom spread evenly: a few are common, and the rest rare.
    let share = if role == Role::Identity { rng.random() } else { rng.random::<f64>().powi(3) };
    match ty {
        Type::Text => {
            format!("{name} {}", (share * if role == Role::Identity { 1000.0 } else { 50.0 }) as u32 + 1).into()
        }
        Type::List => format!("{name} {}", (share * 10.0) as u32 + 1).into(),
        Type::Bool => rng.random::<bool>().into(),
        Type::Int | Type::Float | Type::Decimal { .. } => number(field, share),
        Type::Date | Type::Timestamp => {
            let bound = |rule: &Option<Rule<Value<'_>>>| rule.as_ref()?.test.instant();
            let latest = bound(&field.max).unwrap_or(Timestamp::MAX).min(Timestamp::now());
            let reach = if role == Role::Time { Span::ZERO } else { Span::days(30) };
            let time = Timestamp::from_micros(latest.micros() - (share * reach.micros() as f64) as i64);
            let time = time.max(bound(&field.min).unwrap_or(Timestamp::MIN));
            written(&if ty == Type::Date { Value::Date(time.days()) } else { Value::Timestamp(time) }, ty)
        }
    }
}

fn number(field: &Field, share: f64) -> Json {
    let ty = field.column.ty;
    let bound = |rule: &Option<Rule<Value<'_>>>| rule.as_ref()?.test.float(ty);
    let (span, digits) = match ty {
        Type::Decimal { precision, scale } => (10_f64.powi((precision - scale).min(3).into()), scale.min(2)),
        Type::Float => (1000.0, 2),
        _ => (1000.0, 0),
    };
    let least =
        bound(&field.min).unwrap_or(bound(&field.max).filter(|most| *most <= 0.0).map_or(0.0, |most| most - span));
    let (most, unit) = (bound(&field.max).unwrap_or(least + span), 10_f64.powi(digits.into()));
    let number = (((least + share * (most - least)) * unit).round() / unit).max(least).min(most);
    if ty == Type::Int { json!(number as i64) } else { json!(number) }
}

fn written(value: &Value<'_>, ty: Type) -> Json {
    match value {
        Value::Text(text) => json!(text),
        Value::Int(int) => json!(int),
        Value::Bool(truth) => json!(truth),
        Value::Timestamp(time) => json!(time.to_string()),
        Value::Date(days) => json!(Timestamp::from_days(*days).utc().date_naive().to_string()),
        other => json!(other.float(ty)),
    }
}

/// Adds a text that the expression matches, in letters and digits where it has the choice.
fn matching(pattern: &Hir, rng: &mut StdRng, text: &mut String) {
    match pattern.kind() {
        HirKind::Literal(literal) => text.push_str(&String::from_utf8_lossy(&literal.0)),
        HirKind::Class(Class::Unicode(class)) => {
            let has = |c: &char| class.iter().any(|range| (range.start()..=range.end()).contains(c));
            let plain = ('0'..='z').filter(char::is_ascii_alphanumeric).filter(has).choose(rng);
            text.extend(plain.or_else(|| class.iter().choose(rng).map(|range| range.end())));
        }
        HirKind::Repetition(repetition) => {
            let most = repetition.max.unwrap_or(u32::MAX).min(repetition.min.saturating_add(4));
            (0..rng.random_range(repetition.min..=most)).for_each(|_| matching(&repetition.sub, rng, text));
        }
        HirKind::Capture(capture) => matching(&capture.sub, rng, text),
        HirKind::Concat(parts) => parts.iter().for_each(|part| matching(part, rng, text)),
        HirKind::Alternation(choices) => choices.choose(rng).into_iter().for_each(|choice| matching(choice, rng, text)),
        HirKind::Empty | HirKind::Look(_) | HirKind::Class(Class::Bytes(_)) => {}
    }
}
