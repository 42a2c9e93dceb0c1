//! A header of several rows, in which a cell such as `Q1` is merged across the columns `units` and `revenue` below it.
//!
//! A merged cell has its value once, in its first column, in a sheet and in the CSV that is saved from one. So merges
//! are detected by the gaps that they leave, and that works for both.

use std::collections::HashSet;

use crate::sample::Row;
use crate::shape::{Shape, is_year};

const MAX_LEVELS: usize = 3;
/// How many rows below a header are looked at.
const ROWS_INSPECTED: usize = 5;

/// Finds the first merged header in `rows`, and makes one row of it. Its lowest row gets the joined names, and its
/// upper rows lose their cells: `shop,Q1,` above `,units,revenue` becomes `shop,Q1 units,Q1 revenue`.
pub(crate) fn join(rows: &mut [Row]) {
    for top in 0..rows.len() {
        for bottom in top + 1..rows.len().min(top + MAX_LEVELS) {
            let (header, below) = rows[top..].split_at_mut(bottom - top + 1);
            let Some(names) = joined_names(header, &below[..below.len().min(ROWS_INSPECTED)]) else { continue };
            let [upper @ .., lowest] = header else { continue };
            for row in upper {
                row.cells.clear();
            }
            lowest.own_names = Some(std::mem::replace(&mut lowest.cells, names));
            return;
        }
    }
}

/// Each column's name, joined from the rows of `header`. `None` if those rows are not a merged header.
fn joined_names(header: &[Row], below: &[Row]) -> Option<Vec<String>> {
    let [top, .., lowest] = header else { return None };
    let is_title = top.filled() == 1 && !top.cell(0).is_empty();
    let are_adjacent = header.windows(2).all(|pair| pair[0].line + 1 == pair[1].line && has_span(&pair[0], &pair[1]));
    if is_title
        || !are_adjacent
        || header.iter().any(|row| row.starts_with_hash)
        || !is_last_of_header(top, lowest, below)
    {
        return None;
    }
    let width = header.iter().map(|row| row.cells.len()).max()?;
    let mut groups = vec![""; header.len()];
    let mut names = Vec::new();
    for column in 0..width {
        // A merged cell extends to the right until its own row, or a row above, has another filled cell.
        let first_new = header.iter().position(|row| !row.cell(column).is_empty()).unwrap_or(0);
        for (group, row) in groups.iter_mut().zip(header).skip(first_new) {
            *group = row.cell(column);
        }
        names.push(groups.iter().copied().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "));
    }
    (!has_duplicates(&names)).then_some(names)
}

/// Whether a cell of `upper` seems merged across two cells of `lower`: a gap follows it, and both are filled.
fn has_span(upper: &Row, lower: &Row) -> bool {
    let is_filled = |row: &Row, column: usize| !row.cell(column).is_empty();
    let spans = |column: usize| {
        is_filled(upper, column)
            && !is_filled(upper, column + 1)
            && is_filled(lower, column)
            && is_filled(lower, column + 1)
    };
    (0..upper.cells.len()).any(spans)
}

/// Whether `lowest` holds names that are incomplete without the rows above. Either some repeat, like `units` under both
/// `Q1` and `Q2`, or some are missing, because a cell of `top` is merged downwards.
fn is_last_of_header(top: &Row, lowest: &Row, below: &[Row]) -> bool {
    let is_name = |cell: &String| !Shape::of(cell).is_value();
    let is_merged_down = |column: usize| {
        let is_always_filled = !below.is_empty() && below.iter().all(|row| !row.cell(column).is_empty());
        !top.cell(column).is_empty() && lowest.cell(column).is_empty() && is_always_filled
    };
    let lacks_names = (0..top.cells.len()).any(is_merged_down);
    // Some cell of `lowest` must stand above numbers or dates. Otherwise `lowest` may be a row of data with a gap.
    let is_over_values = |column: usize| {
        let shapes = || below.iter().map(|row| Shape::of(row.cell(column))).filter(|shape| *shape != Shape::Empty);
        Shape::of(lowest.cell(column)) != Shape::Empty && shapes().next().is_some() && shapes().all(Shape::is_value)
    };
    let top_has_names = top.cells.iter().all(|cell| Shape::of(cell) != Shape::Number || is_year(cell));
    let lowest_has_names = lowest.cells.iter().all(|cell| is_name(cell) || (lacks_names && is_year(cell)));
    top_has_names
        && lowest_has_names
        && (lacks_names || has_duplicates(&lowest.cells))
        && (0..lowest.cells.len()).any(is_over_values)
}

fn has_duplicates(names: &[String]) -> bool {
    let mut seen = HashSet::new();
    !names.iter().all(|name| name.is_empty() || seen.insert(name))
}
