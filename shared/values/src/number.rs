//! Numbers from text. Nothing is rounded or guessed: a spelling with two readings is an error.

use crate::Unreadable;

pub(crate) fn int(text: &str) -> Result<i64, Unreadable> {
    if let Ok(int) = text.parse() {
        return Ok(int);
    }
    // Spreadsheets write 3 as `3.0`, but `3.000` is three thousand in half the world.
    let whole = match text.split_once('.') {
        Some((whole, zeros)) if zeros.len() != 3 && zeros.bytes().all(|digit| digit == b'0') => whole,
        _ => text,
    };
    whole.parse().map_err(|_| if is_digits(unsigned(whole).1) { Unreadable::OutOfRange } else { Unreadable::Int })
}

pub(crate) fn float(text: &str) -> Result<f64, Unreadable> {
    // Adding zero turns -0.0 into 0.0, so that equal numbers make equal keys.
    text.parse().map(|float: f64| float + 0.0).map_err(|_| Unreadable::Number)
}

pub(crate) fn decimal(text: &str, precision: u8, scale: u8) -> Result<i128, Unreadable> {
    let (negative, digits) = unsigned(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if !is_digits(&[whole, fraction].concat()) {
        return Err(Unreadable::Number);
    }
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    if whole.len() > usize::from(precision - scale) || fraction.len() > usize::from(scale) {
        return Err(Unreadable::Digits { before: precision - scale, after: scale });
    }
    let padded = fraction.bytes().chain(std::iter::repeat(b'0')).take(scale.into());
    let unscaled = whole.bytes().chain(padded).fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
    Ok(if negative { -unscaled } else { unscaled })
}

fn unsigned(text: &str) -> (bool, &str) {
    match text.strip_prefix('-') {
        Some(digits) => (true, digits),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
