//! Takes an Excel workbook from 2007 or later and streams the cells of a sheet.

use calamine::{Data, Reader, Xlsx};

use super::SheetEntry;
use super::lines::{RowWriter, UNCALCULATED};
use crate::Input;
use crate::container::pipe::DecodeError;

pub(super) fn list(file: Input) -> Result<Vec<SheetEntry>, DecodeError> {
    Ok(Xlsx::new(file)?.sheets_metadata().iter().map(SheetEntry::from).collect())
}

pub(super) fn copy(file: Input, sheet: &str, lines: &mut RowWriter<'_>) -> Result<(), DecodeError> {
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
