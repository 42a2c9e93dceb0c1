//! Turns `SIMILAR TO` into a regular expression match. DataFusion would use the pattern without translating it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, Like, Operator, binary_expr, cast};

use super::Kernel;

pub(super) fn similar_to(like: Like) -> Expr {
    let escape = like.escape_char.unwrap_or('\\');
    let translate = move |patterns: &[ArrayRef]| {
        let patterns = patterns[0].as_string::<i32>().iter();
        Ok(Arc::new(patterns.map(|pattern| Some(as_regex(pattern?, escape))).collect::<StringArray>()) as _)
    };
    let kernel = Kernel::on_arrays(format!("similar_to escape {escape}"), DataType::Utf8, translate);
    let regex = kernel.call(vec![cast(*like.pattern, DataType::Utf8)]);
    binary_expr(*like.expr, if like.negated { Operator::RegexNotMatch } else { Operator::RegexMatch }, regex)
}

fn as_regex(pattern: &str, escape: char) -> String {
    let mut regex = String::from("(?s)^(?:");
    let mut characters = pattern.chars();
    let mut is_in_class = false;
    while let Some(character) = characters.next() {
        match character {
            _ if character == escape => match characters.next() {
                Some(class @ ('d' | 'D' | 's' | 'S' | 'w' | 'W')) => regex.extend(['\\', class]),
                other => regex.push_str(&regex::escape(&other.unwrap_or(escape).to_string())),
            },
            '%' if !is_in_class => regex.push_str(".*"),
            '_' if !is_in_class => regex.push('.'),
            '.' | '^' | '$' if !is_in_class => regex.extend(['\\', character]),
            '\\' => regex.push_str(r"\\"),
            _ => {
                is_in_class = character == '[' || (is_in_class && character != ']');
                regex.push(character);
            }
        }
    }
    regex + ")$"
}
