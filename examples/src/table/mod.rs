//! Tables of numbers, as people and spreadsheets export them.
//!
//! Commas, semicolons or tabs; decimal commas; blank rows and rows above the header; any case,
//! spacing and order of the columns; units in the header. What could be read two ways is an error.

mod cells;
mod columns;
#[cfg(test)]
mod tests;
mod unit;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cells::{Heading, Row, is_gap, number};
pub use columns::Columns;
use kalmanac::prelude::SVector;
pub use unit::Unit;

const SEPARATORS: [char; 3] = [',', ';', '\t'];

/// The path of `name` in `folder`, in the letter case that it has there, if it is there.
pub fn locate(folder: &Path, name: &str) -> PathBuf {
    let exact = folder.join(name);
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    match entries.find(|entry| entry.file_name().eq_ignore_ascii_case(name)) {
        Some(entry) if !exact.exists() => entry.path(),
        _ => exact,
    }
}

/// The contents of a file, with `\n` at the end of each line.
fn text_of(path: &Path, bytes: &[u8]) -> Result<String> {
    let text = encoding_rs::UTF_8.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n");
    ensure!(!text.trim().is_empty(), "{} is empty", path.display());
    Ok(text)
}

fn check_quotes(path: &Path, text: &str, separator: char) -> Result<()> {
    if let Some(row) = cells::rows(text, separator).iter().find(|row| row.swallows_rows(separator))
    {
        let cause = "a quote is not closed before the rows below it; close it or remove it";
        bail!("{}, line {}: {cause}", path.display(), row.line);
    }
    Ok(())
}

/// A file's header and rows, as text.
#[derive(Debug)]
pub struct Table {
    path: PathBuf,
    header: Vec<Heading>,
    header_line: Option<u64>,
    rows: Vec<Row>,
}

impl Table {
    /// Reads the table whose header has a column named `key`.
    ///
    /// # Errors
    /// One that names the file and the line.
    pub fn read(path: &Path, key: &str) -> Result<Self> {
        Self::read_or(path, key, &[])
    }

    /// Reads a table that may have no header. Its columns are then named by the one of `layouts`
    /// that is as wide as its first row.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    pub fn read_or(path: &Path, key: &str, layouts: &[&[&str]]) -> Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, &bytes, key, layouts)
    }

    /// Reads a table from the contents of a file, as [`read_or`](Self::read_or) does.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    pub fn parse(path: &Path, bytes: &[u8], key: &str, layouts: &[&[&str]]) -> Result<Self> {
        let text = text_of(path, bytes)?;
        let found = SEPARATORS.into_iter().find_map(|separator| {
            let mut rows = cells::rows(&text, separator);
            let (header, header_line) = match cells::header(&rows, key) {
                Some(at) => {
                    let Row { line, cells } = rows.drain(..=at).next_back()?;
                    (cells.iter().map(|cell| Heading::new(cell)).collect(), Some(line))
                }
                None => {
                    rows.drain(..rows.iter().position(|row| !row.is_title())?);
                    let width = rows[0].width();
                    let names = layouts.iter().find(|names| names.len() == width)?;
                    (names.iter().map(|name| Heading::new(name)).collect(), None)
                }
            };
            Some((separator, Self { path: path.into(), header, header_line, rows }))
        });

        // A stray quote comes first, since it may be what hides the header.
        for separator in found.as_ref().map_or(SEPARATORS.to_vec(), |found| vec![found.0]) {
            check_quotes(path, &text, separator)?;
        }
        let Some((_, table)) = found else {
            let widths = Vec::from_iter(layouts.iter().map(|names| names.len().to_string()));
            let or_bare = match layouts {
                [] => String::new(),
                _ => format!(", and the first row does not have {} cells", widths.join(" or ")),
            };
            bail!(
                "{}: no line is a header with a column `{key}`{or_bare}; the file must be UTF-8 \
                 text, split by commas, semicolons or tabs",
                path.display()
            );
        };
        table.check_rows()?;
        table.check_decimal_marks()?;
        Ok(table)
    }

    /// The names of the columns, in lower case and without spaces or units.
    pub fn columns(&self) -> BTreeSet<&str> {
        self.header.iter().map(|it| it.name.as_str()).filter(|name| !name.is_empty()).collect()
    }

    /// Whether the file names its own columns.
    pub fn has_header(&self) -> bool {
        self.header_line.is_some()
    }

    /// The line number of the header, or else of the first row.
    pub fn header_line(&self) -> u64 {
        self.header_line.unwrap_or_else(|| self.line(0))
    }

    /// The line number of a row.
    pub fn line(&self, row: usize) -> u64 {
        self.rows[row].line
    }

    /// An error at a line of this file.
    pub fn fault(&self, line: u64, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}, line {line}: {cause}", self.path.display())
    }

    /// A column, converted to `unit`, in which an empty cell, `NA` or `NaN` is a gap.
    ///
    /// # Errors
    /// If there is not exactly one such column in a unit of that kind, or a cell is not a finite
    /// number.
    pub fn with_gaps(&self, column: &str, unit: Unit) -> Result<Vec<Option<f64>>> {
        let (at, divisor) = self.find(column, unit)?;
        self.column(at, column, divisor)
    }

    /// The column in place `at`, which has this name, over `divisor`.
    fn column(&self, at: usize, column: &str, divisor: f64) -> Result<Vec<Option<f64>>> {
        let value = |Row { line, cells }: &Row| match &cells[at] {
            text if is_gap(text) => Ok(None),
            text => match number(text).map(|value| value / divisor) {
                Some(value) if value.is_finite() => Ok(Some(value)),
                _ => Err(self.fault(
                    *line,
                    format!(
                        "`{}` in column `{column}` is not a finite number, written with no unit \
                         and no thousands separator",
                        cells[at]
                    ),
                )),
            },
        };
        self.rows.iter().map(value).collect()
    }

    /// A column with no gaps.
    ///
    /// # Errors
    /// As [`with_gaps`](Self::with_gaps), or if there is a gap.
    pub fn numbers(&self, column: &str, unit: Unit) -> Result<Vec<f64>> {
        let whole = |(row, value): (usize, Option<f64>)| {
            value.ok_or_else(|| {
                self.fault(self.line(row), format!("column `{column}` has no value"))
            })
        };
        self.with_gaps(column, unit)?.into_iter().enumerate().map(whole).collect()
    }

    /// Several columns of one kind, with no gaps, row by row.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers).
    pub fn vectors<const N: usize>(
        &self,
        columns: [&str; N],
        unit: Unit,
    ) -> Result<Vec<SVector<f64, N>>> {
        let columns = columns.iter().map(|name| self.numbers(name, unit));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        Ok((0..self.rows.len()).map(|row| SVector::from_fn(|i, _| columns[i][row])).collect())
    }

    /// A column of whole numbers that are not negative.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers), or if one is not such a number.
    pub fn counts(&self, column: &str) -> Result<Vec<u32>> {
        let (at, _) = self.find(column, Unit::Plain)?;
        let whole = |(row, value): (usize, f64)| {
            let (Row { line, cells }, most) = (&self.rows[row], u32::MAX);
            let cause = || format!("{column} {} is not a whole number from 0 to {most}", cells[at]);
            ensure!(f64::from(value as u32) == value, self.fault(*line, cause()));
            Ok(value as u32)
        };
        self.numbers(column, Unit::Plain)?.into_iter().enumerate().map(whole).collect()
    }

    /// A column of seconds that never goes back.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers), or if it does.
    pub fn times(&self, column: &str) -> Result<Vec<f64>> {
        let times = self.numbers(column, Unit::Seconds)?;
        match (1..times.len()).find(|&row| times[row] < times[row - 1]) {
            Some(row) => Err(self.fault(
                self.line(row),
                format!(
                    "the time goes back from {:?} s to {:?} s; sort the rows",
                    times[row - 1],
                    times[row]
                ),
            )),
            None => Ok(times),
        }
    }

    /// Where a column is, and what to divide it by to have it in `unit`. A namesake of another
    /// kind, such as `time (UTC)` beside `time (s)`, is passed over.
    fn find(&self, column: &str, unit: Unit) -> Result<(usize, f64)> {
        let mut named = self.header.iter().enumerate().filter(|(_, it)| it.name == column);
        let usable = named.clone().filter_map(|(at, it)| Some((at, unit.divisor(&it.unit)?)));
        let cause = match (&Vec::from_iter(usable)[..], named.next()) {
            (&[only], _) => return Ok(only),
            ([], None) => format!("there is no column `{column}` among {:?}", self.columns()),
            ([], Some((_, Heading { unit: written, .. }))) => {
                format!("column `{column}` is in `{written}`; its unit must be {}", unit.choices())
            }
            _ => format!("there are two columns `{column}`"),
        };
        Err(self.fault(self.header_line(), cause))
    }

    /// There are rows of numbers, which fit the header.
    fn check_rows(&self) -> Result<()> {
        ensure!(
            !self.rows.is_empty(),
            self.fault(self.header_line(), "there are no rows under the header")
        );
        ensure!(
            self.rows[0].cells.iter().any(|cell| number(cell).is_some()),
            self.fault(
                self.line(0),
                "the first row holds no number; a unit goes in the header, as in `time (ms)`"
            )
        );
        self.check_widths()
    }

    /// Each row has a cell for each column, and nothing after those.
    fn check_widths(&self) -> Result<()> {
        let width = self.header.iter().rposition(|it| !(it.name.is_empty() && it.unit.is_empty()));
        let width = width.map_or(0, |last| last + 1);
        let misfit = self.rows.iter().find(|row| row.cells.len() < width || row.width() > width);
        let Some(Row { line, cells }) = misfit else { return Ok(()) };
        let count = format!("there are {} cells for {width} columns", cells.len());
        let cause = match &cells[..] {
            _ if cells.iter().any(|cell| cell.contains('\n')) => {
                format!("{count}; a quote may not be closed")
            }
            [only] if number(only).is_none() => format!("`{only}` is not a row of the table"),
            _ if cells.len() < width => format!("{count}; a gap needs its empty cell"),
            _ => format!("{count}; a separator in a note or a number needs quotes around it"),
        };
        Err(self.fault(*line, cause))
    }

    /// With both marks in one file, one of them groups thousands, and nothing says which. With
    /// commas alone and always three digits after them, they may all do.
    fn check_decimal_marks(&self) -> Result<()> {
        let cells = self.rows.iter().flat_map(|row| row.cells.iter().map(|cell| (row.line, cell)));
        let with = |mark: char| {
            cells.clone().filter(move |(_, cell)| cell.contains(mark) && number(cell).is_some())
        };
        let Some((line, comma)) = with(',').next() else { return Ok(()) };
        if let Some((other, point)) = with('.').next() {
            let cause = format!(
                "`{comma}` has a comma and `{point}` on line {other} a point; use one decimal \
                 mark, and no thousands separator"
            );
            return Err(self.fault(line, cause));
        }
        let groups = |cell: &str| {
            cell.split_once(',').is_some_and(|(whole, rest)| {
                rest.len() == 3 && !whole.trim_start_matches('-').starts_with('0')
            })
        };
        ensure!(
            !with(',').all(|(_, cell)| groups(cell)),
            self.fault(
                line,
                format!(
                    "the comma in `{comma}` could mark decimals or thousands; use a decimal point"
                )
            )
        );
        Ok(())
    }
}
