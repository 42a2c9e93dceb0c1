//! Takes one of a stream's fields as written, and gives a [`Field`] with its parser and validation rules.

use chrono_tz::Tz;
use regex::Regex;
use tidemark_plan::{Field, Rule};
use tidemark_types::{Column, Parser, Style, TimeFormat, Type, Value, nearest};

use super::Compiler;
use crate::spec::{FieldEntry, FieldSpec, Text};

/// The parsing settings that a stream gives to all its fields.
#[derive(Clone, Copy)]
pub(super) struct ParseDefaults {
    pub zone: Tz,
    pub date_style: Option<Style>,
    pub number_style: Option<Style>,
}

impl Compiler {
    pub(super) fn field(&mut self, name: &Text, entry: &FieldEntry, defaults: ParseDefaults) -> Option<Field> {
        let spec = match entry {
            FieldEntry::Full(spec) => spec,
            FieldEntry::Short(ty) => &FieldSpec { ty: Some(name.with_value(ty.clone())), ..FieldSpec::default() },
        };
        let ty = spec.ty.as_ref().map_or(Some(Type::Text), |ty| self.field_type(ty))?;
        self.check_rules_fit(name, spec, ty);
        let parser = self.parser(spec, ty, defaults);
        let mut bound = |text: &Option<Text>, relation: &str| {
            let text = text.as_ref()?;
            Some(Rule { test: self.literal(text, &parser)?, reason: format!("must be {relation} {text}") })
        };
        let min = bound(&spec.min, "at least");
        let max = bound(&spec.max, "at most");
        // A rule's `test` is what values are tested against: for `min` and `max`, the limit as a parsed value.
        if let (Some(min), Some(max)) = (&min, &max)
            && min.test > max.test
        {
            self.report(name, "`min` is greater than `max`", "swap them");
        }
        Some(Field {
            column: Column { name: name.to_string(), ty, required: spec.required },
            aliases: spec.from.iter().map(Text::to_string).collect(),
            nulls: spec.nulls.iter().map(Text::to_string).collect(),
            default: spec.default.as_ref().and_then(|text| self.literal(text, &parser)),
            keeps_spaces: spec.trim == Some(false) && ty == Type::Text,
            strip: spec.strip.iter().flat_map(|text| text.chars()).collect(),
            extract: spec.extract.as_ref().and_then(|text| self.regex(text, text, "has no part that matches")),
            case: spec.case,
            pattern: spec.pattern.as_ref().and_then(|text| self.regex(text, &format!("^(?:{text})$"), "must match")),
            min,
            max,
            one_of: self.one_of(&spec.one_of, &parser),
            parser,
        })
    }

    fn field_type(&mut self, text: &Text) -> Option<Type> {
        let hint = match &**text {
            "string" | "str" | "varchar" => "did you mean `text`?".to_owned(),
            "integer" | "long" | "bigint" => "did you mean `int`?".to_owned(),
            "double" | "number" => "did you mean `float`?".to_owned(),
            "boolean" => "did you mean `bool`?".to_owned(),
            "datetime" => "did you mean `timestamp`?".to_owned(),
            other if other.starts_with("decimal") => {
                "write it like decimal(12,2): up to 38 digits in all, and how many of them follow the point".to_owned()
            }
            other => nearest(other, Type::NAMES),
        };
        self.require(text.parse().ok(), text, format!("`{text}` is not a type"), hint)
    }

    fn check_rules_fit(&mut self, name: &Text, spec: &FieldSpec, ty: Type) {
        let is_ordered = ty.is_numeric() || ty.is_temporal();
        let rules = [
            ("format", spec.format.is_some(), ty.is_temporal(), "dates and timestamps"),
            ("two_digit_years", spec.two_digit_years.is_some(), ty.is_temporal(), "dates and timestamps"),
            ("separator", spec.separator.is_some(), ty == Type::List, "lists"),
            ("case", spec.case.is_some(), matches!(ty, Type::Text | Type::List), "text and lists"),
            ("min", spec.min.is_some(), is_ordered, "numbers, dates and timestamps"),
            ("max", spec.max.is_some(), is_ordered, "numbers, dates and timestamps"),
            ("one_of", !spec.one_of.is_empty(), ty != Type::List, "single values"),
        ];
        for (rule, is_given, fits_type, meant_for) in rules {
            if is_given && !fits_type {
                let message = format!("`{rule}` is for {meant_for}, but `{name}` is {ty}");
                self.report(name, message, "change the `type`");
            }
        }
    }

    fn parser(&mut self, spec: &FieldSpec, ty: Type, defaults: ParseDefaults) -> Parser {
        let mut parser = Parser {
            zone: defaults.zone,
            style: if ty.is_numeric() { defaults.number_style } else { defaults.date_style },
            ..Parser::new(ty)
        };
        if let Some(text) = &spec.format {
            let hint = "write a strftime pattern like \"%d/%m/%Y %H:%M\" (%z for an offset), epoch_days, epoch_seconds, epoch_millis, epoch_micros or spreadsheet";
            let format = self.require(TimeFormat::new(text), text, format!("`{text}` is not a time format"), hint);
            parser.format = format.unwrap_or_default();
        }
        if let Some(text) = &spec.two_digit_years {
            let year = text.parse().ok().filter(|year| (1000..=9900).contains(year));
            let hint = "give the first of the hundred years that are meant, such as 1930";
            parser.first_year = self.require(year, text, format!("`{text}` is not a year"), hint);
        }
        match &spec.separator {
            Some(text) if text.is_empty() => self.report(text, "the separator is empty", "give one, like \"|\""),
            Some(text) => parser.separator = text.to_string(),
            None => {}
        }
        parser
    }

    /// Parses a `min`, `max`, `default` or `one_of` value. A number that Rust can parse is read with a decimal point,
    /// whatever the stream's `decimal` says. Anything else is read as a cell of a data file is. So under
    /// `decimal: comma`, both `1.5` and `1,5` are one and a half, and `1.000` is one.
    fn literal(&mut self, text: &Text, parser: &Parser) -> Option<Value<'static>> {
        let value = if text.parse::<f64>().is_ok() { parser.parse_native(text) } else { parser.parse(text, None) };
        let value = value.map(Value::into_owned);
        value.map_err(|why| self.report(text, format!("`{text}` {why}"), format!("the field is {}", parser.ty))).ok()
    }

    fn one_of(&mut self, allowed: &[Text], parser: &Parser) -> Option<Rule<Vec<Value<'static>>>> {
        if allowed.is_empty() {
            return None;
        }
        let listed = allowed.iter().map(|text| &**text).collect::<Vec<_>>().join(", ");
        let test = allowed.iter().filter_map(|text| self.literal(text, parser)).collect();
        Some(Rule { test, reason: format!("must be one of {listed}") })
    }

    /// Compiles `pattern`, which is the user's expression either as `written`, or anchored as `^(?:written)$`. Messages
    /// quote only `written`. A rejected value's reason is `reason_prefix` followed by it, as in "must match [a-z]+".
    fn regex(&mut self, written: &Text, pattern: &str, reason_prefix: &str) -> Option<Rule<Regex>> {
        // `written` must be valid by itself: the unbalanced `a)(b` would compile once anchored, as `^(?:a)(b)$`.
        let compiled = Regex::new(written).and_then(|_| Regex::new(pattern)).map_err(|error| {
            let cause = error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
            let hint = "put it in 'single quotes'; look-around and back-references are not supported";
            self.report(written, format!("`{written}` is not a regular expression: {cause}"), hint);
        });
        Some(Rule { test: compiled.ok()?, reason: format!("{reason_prefix} {written}") })
    }
}
