//! The signs and codes that stand beside amounts of money.

/// Each spelling, with the ISO codes that it can mean. A spelling comes before any shorter one that it contains.
const SIGNS: [(&str, &str); 33] = [
    ("US$", "USD"),
    ("AU$", "AUD"),
    ("CA$", "CAD"),
    ("HK$", "HKD"),
    ("NZ$", "NZD"),
    ("A$", "AUD"),
    ("C$", "CAD"),
    ("R$", "BRL"),
    ("S$", "SGD"),
    ("Rs.", "INR"),
    ("Rs", "INR"),
    ("kr.", "SEK NOK DKK"),
    ("kr", "SEK NOK DKK"),
    ("zł", "PLN"),
    ("Kč", "CZK"),
    ("Ft", "HUF"),
    ("円", "JPY"),
    ("元", "CNY"),
    ("$", "USD AUD CAD HKD NZD SGD MXN"),
    ("€", "EUR"),
    ("£", "GBP"),
    ("¥", "JPY CNY"),
    ("￥", "JPY CNY"),
    ("₹", "INR"),
    ("₩", "KRW"),
    ("₽", "RUB"),
    ("₺", "TRY"),
    ("₪", "ILS"),
    ("₫", "VND"),
    ("฿", "THB"),
    ("₴", "UAH"),
    ("₦", "NGN"),
    ("₱", "PHP"),
];
const CODES: [&str; 20] = [
    "USD", "EUR", "GBP", "JPY", "CNY", "INR", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK", "BRL",
    "MXN", "ZAR", "KRW", "SGD",
];

pub(super) fn currencies<'a>() -> impl Iterator<Item = &'a str> {
    SIGNS.into_iter().map(|(sign, _)| sign).chain(CODES)
}

/// Whether all these spellings can mean the same currency, as `$` and `USD` can.
pub fn are_one_currency<'a>(mut spellings: impl Iterator<Item = &'a str> + Clone) -> bool {
    let Some(first) = spellings.next() else { return true };
    iso_codes(first).any(|code| {
        let can_mean_code = |spelling: &'a str| iso_codes(spelling).any(|meant| meant == code);
        spellings.clone().all(can_mean_code)
    })
}

fn iso_codes(spelling: &str) -> impl Iterator<Item = &str> {
    let sign = SIGNS.into_iter().find(|(sign, _)| *sign == spelling);
    sign.map_or(spelling, |(_, codes)| codes).split(' ')
}
