//! Formats errors, data, counts, tables and paths for the terminal.

use tidemark_types::counted;
pub use tidemark_types::grouped;

/// Describes an error with its context. Our own errors already quote their causes, so what repeats is left out.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain().map(ToString::to_string) {
        if text.is_empty() {
            text = cause;
        } else if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Escapes control characters: data must not be able to move the cursor or change the terminal's colours.
pub fn escape_controls(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub fn count(count: u64, noun: &str) -> String {
    counted(count.cast_signed(), noun)
}

/// Lays out rows under their headings. Columns of numbers are aligned to the right.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
    let column = |index: usize| rows.iter().map(move |row| &row[index]);
    let widths: [_; N] = std::array::from_fn(|index| column(index).map(|cell| cell.chars().count()).max().unwrap_or(0));
    let are_numbers: [_; N] =
        std::array::from_fn(|index| column(index).skip(1).all(|cell| cell.replace(',', "").parse::<u64>().is_ok()));
    let line = |row: &[String; N]| {
        let cell = |(index, cell): (usize, &String)| match (are_numbers[index], widths[index]) {
            (true, width) => format!("{cell:>width$}"),
            (false, width) => format!("{cell:width$}"),
        };
        row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A path as it must be typed in a command.
pub fn shell_word(path: &std::path::Path) -> String {
    let path = path.to_string_lossy();
    let is_plain = path.chars().all(|c| c.is_alphanumeric() || "/._-+=:,@".contains(c));
    if is_plain { path.into_owned() } else { format!("'{}'", path.replace('\'', r"'\''")) }
}
