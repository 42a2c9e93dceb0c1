//! Excel's workbooks since 2007.

use calamine::{Data, Reader, Xlsx};

use super::Listed;
use super::lines::{Lines, UNCALCULATED};
use crate::Input;
use crate::container::pipe::Failure;

pub(super) fn list(file: Input) -> Result<Vec<Listed>, Failure> {
    Ok(Xlsx::new(file)?.sheets_metadata().iter().map(Listed::from).collect())
}

pub(super) fn copy(file: Input, sheet: &str, lines: &mut Lines<'_>) -> Result<(), Failure> {
    let mut workbook = Xlsx::new(file)?;
    let mut cells = workbook.worksheet_cells_reader(sheet)?;
    while let Some(cell) = cells.next_cell_with_formula_metadata()? {
        let (row, column) = cell.pos;
        match cell.value.into() {
            Data::Empty if cell.formula.is_some() => lines.push(row, column, &UNCALCULATED.into())?,
            value => lines.push(row, column, &value)?,
        }
    }
    Ok(())
}
