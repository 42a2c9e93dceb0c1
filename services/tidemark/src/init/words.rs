//! Takes a column's name, and guesses from its words what kind of values the column holds.

const TIME: &str = "time timestamp ts date datetime epoch at created updated";
const CODE: &str = "zip zipcode postcode postal phone telephone isbn ean ip";
const MONEY: &str = "price amount total subtotal cost costs balance fee fees tax vat revenue sales salary wage fare tip \
    tips payment paid refund debit credit charge discount profit income budget spend net gross commission usd eur gbp \
    betrag preis summe saldo umsatz kosten montant prix solde importe precio importo prezzo bedrag prijs";
const MEASUREMENT: &str = "temp temperature lat latitude lon lng long longitude level height weight length width depth \
    distance speed wind rain rainfall precipitation pressure humidity voltage current power energy flow ph rate ratio \
    share percent pct score rating index x y z value reading kg km kw kwh mm cm ms seconds minutes hours duration avg mean";
const DURATION: &str = "duration elapsed lap pace length runtime spent taken";

/// Whether one of the parts of `name` between underscores is among `words`: `unit_price` has `price`, and `prices` has
/// not.
pub fn has_any(name: &str, words: &[&str]) -> bool {
    name.split('_').any(|word| words.contains(&word))
}

fn is_among(name: &str, words: &str) -> bool {
    has_any(name, &Vec::from_iter(words.split(' ')))
}

pub fn is_about_time(name: &str) -> bool {
    is_among(name, TIME)
}

/// Whether the column holds digits that are not a number, such as a postcode.
pub fn is_code(name: &str) -> bool {
    is_among(name, CODE)
}

pub fn is_money(name: &str) -> bool {
    is_among(name, MONEY) && !is_measurement(name)
}

pub fn is_measurement(name: &str) -> bool {
    is_among(name, MEASUREMENT)
}

pub fn is_duration(name: &str) -> bool {
    is_among(name, DURATION)
}
