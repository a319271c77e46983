//! Tables of numbers, as people and spreadsheets export them.
//!
//! UTF-8 and UTF-16; commas, semicolons or tabs; decimal commas; blank rows and rows above the
//! header; any case, spacing and order of the columns. What could be read two ways is an error.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use kalmanac::prelude::SVector;

/// A file's header and rows, as text.
#[derive(Debug)]
pub struct Table {
    path: PathBuf,
    header: Vec<String>,
    header_line: u64,
    /// Each with its line number.
    rows: Vec<(u64, Vec<String>)>,
}

impl Table {
    /// Reads the table whose header has a column named `key`.
    ///
    /// # Errors
    /// One that names the file and the line.
    pub fn read(path: &Path, key: &str) -> Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, &bytes, key)
    }

    /// The same, given the contents.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    pub fn parse(path: &Path, bytes: &[u8], key: &str) -> Result<Self> {
        let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
        let with_header = |delimiter: &u8| {
            let rows = records(&text, *delimiter);
            let is_header = |cells: &[String]| {
                cells.iter().filter(|cell| !cell.is_empty()).count() > 1
                    && cells.iter().any(|cell| name(cell) == key)
            };
            let at = rows.iter().position(|(_, cells)| is_header(cells))?;
            Some((rows[at].clone(), rows[at + 1..].to_vec()))
        };
        let Some(((line, header), rows)) = b",;\t".iter().find_map(with_header) else {
            bail!(
                "{}: no line is a header with a column `{key}`, split by commas, semicolons or \
                 tabs",
                path.display()
            );
        };

        let table = Self {
            path: path.into(),
            header_line: line,
            header: header.iter().map(|cell| name(cell)).collect(),
            rows,
        };
        for (i, column) in table.header.iter().enumerate() {
            ensure!(
                column.is_empty() || !table.header[..i].contains(column),
                table.fault(line, format!("there are two columns `{column}`"))
            );
        }
        ensure!(!table.rows.is_empty(), table.fault(line, "there are no rows under the header"));
        let width =
            table.header.iter().rposition(|column| !column.is_empty()).map_or(0, |last| last + 1);
        for (line, cells) in &table.rows {
            let fits = cells.len() >= width && cells[width..].iter().all(String::is_empty);
            let hint = if cells.len() > width {
                "; decimal commas need semicolons or quotes"
            } else {
                "; a gap needs its empty cell"
            };
            ensure!(
                fits,
                table.fault(
                    *line,
                    format!("there are {} cells under a header of {width}{hint}", cells.len())
                )
            );
        }
        table.check_decimal_marks()?;
        Ok(table)
    }

    /// The names of the columns, in lower case and without spaces.
    pub fn columns(&self) -> &[String] {
        &self.header
    }

    /// The line number of the header.
    pub fn header_line(&self) -> u64 {
        self.header_line
    }

    /// The line number of a row.
    pub fn line(&self, row: usize) -> u64 {
        self.rows[row].0
    }

    /// An error at a line of this file.
    pub fn fault(&self, line: u64, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}, line {line}: {cause}", self.path.display())
    }

    /// A column in which an empty cell, `NA` or `NaN` is a gap.
    ///
    /// # Errors
    /// If there is no such column, or a cell is not a finite number.
    pub fn with_gaps(&self, column: &str) -> Result<Vec<Option<f64>>> {
        let missing = || {
            anyhow!(
                "{}: there is no column `{column}` among {:?}",
                self.path.display(),
                self.header
            )
        };
        let at = self.header.iter().position(|name| name == column).ok_or_else(missing)?;
        let cell = |(line, cells): &(u64, Vec<String>)| match cells[at].to_lowercase().as_str() {
            "" | "na" | "n/a" | "#n/a" | "nan" | "null" => Ok(None),
            text => number(text).map(Some).ok_or_else(|| {
                self.fault(*line, format!("`{}` in column `{column}` is not a number", cells[at]))
            }),
        };
        self.rows.iter().map(cell).collect()
    }

    /// Several columns with no gaps, row by row.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers).
    pub fn vectors<const N: usize>(&self, columns: [&str; N]) -> Result<Vec<SVector<f64, N>>> {
        let columns = columns.iter().map(|name| self.numbers(name)).collect::<Result<Vec<_>>>()?;
        Ok((0..self.rows.len()).map(|row| SVector::from_fn(|i, _| columns[i][row])).collect())
    }

    /// A column of whole numbers that are not negative.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers), or if one is not such a number.
    pub fn counts(&self, column: &str) -> Result<Vec<u32>> {
        let whole = |(row, value): (usize, f64)| match f64::from(value as u32) == value {
            true => Ok(value as u32),
            false => {
                Err(self.fault(self.line(row), format!("{column} {value} is not a whole number")))
            }
        };
        self.numbers(column)?.into_iter().enumerate().map(whole).collect()
    }

    /// A column that never goes back.
    ///
    /// # Errors
    /// As [`numbers`](Self::numbers), or if it does.
    pub fn times(&self, column: &str) -> Result<Vec<f64>> {
        let times = self.numbers(column)?;
        match (1..times.len()).find(|&row| times[row] < times[row - 1]) {
            Some(row) => Err(self.fault(
                self.line(row),
                format!(
                    "the time goes back from {} to {}; sort the rows",
                    times[row - 1],
                    times[row]
                ),
            )),
            None => Ok(times),
        }
    }

    /// A column with no gaps.
    ///
    /// # Errors
    /// As [`with_gaps`](Self::with_gaps), or if there is a gap.
    pub fn numbers(&self, column: &str) -> Result<Vec<f64>> {
        let whole = |(row, value): (usize, Option<f64>)| {
            value.ok_or_else(|| {
                self.fault(self.line(row), format!("column `{column}` has no value"))
            })
        };
        self.with_gaps(column)?.into_iter().enumerate().map(whole).collect()
    }

    /// With both marks in one file, one of them groups thousands, and nothing says which. With
    /// commas alone and always three digits after them, they may all do.
    fn check_decimal_marks(&self) -> Result<()> {
        let cells =
            self.rows.iter().flat_map(|(line, cells)| cells.iter().map(move |cell| (*line, cell)));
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

/// Bytes that are not UTF-8 become U+FFFD, which matters only in a cell that is then refused.
fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    Encoding::for_bom(bytes).map_or(unmarked, |(marked, _)| marked).decode(bytes).0.into_owned()
}

/// The rows that are not blank, with their line numbers.
fn records(text: &str, delimiter: u8) -> Vec<(u64, Vec<String>)> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let row = |record: csv::StringRecord| {
        // A record's position is that of the blank lines before it.
        let (line, start) = record
            .position()
            .map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let blank = text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        (
            line + blank as u64,
            record.iter().map(|cell| cell.trim().trim_matches('"').to_owned()).collect::<Vec<_>>(),
        )
    };
    reader
        .into_records()
        .flatten()
        .map(row)
        .filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()))
        .collect()
}

fn name(cell: &str) -> String {
    cell.to_lowercase()
        .split([' ', '\u{a0}', '_', '-'])
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

fn number(cell: &str) -> Option<f64> {
    cell.replacen(',', ".", 1)
        .replace('\u{2212}', "-")
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<(Vec<f64>, Vec<Option<f64>>)> {
        let table = Table::parse(Path::new("log.csv"), bytes, "time")?;
        Ok((table.numbers("time")?, table.with_gaps("a0_t0")?))
    }

    #[test]
    fn exported_files_read_as_the_clean_one() {
        let clean = "time,a0_t0\n0.5,3.25\n1,\n";
        let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
            mark.encode_utf16().chain(clean.encode_utf16()).flat_map(bytes).collect()
        };
        let texts = [
            clean,
            "\u{feff}time,a0_t0\r\n0.5,3.25\r\n\r\n,\r\n1,\r\n",
            "Ranges over time, hall B\n\n Time , A0 T0 ,\n0.5, 3.25,\n1,NaN,\n",
            "sep=;\na0_t0;time\n3,25;0,5\n;1",
            "time\ta0_t0\r0.5\t3.25\r1\t\r",
            "\"time\",\"a0_t0\"\n\"0,5\",\"3,25\"\n\"1\",\"\"\n",
        ];
        let encoded = [
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
        ];
        for bytes in texts.map(Vec::from).into_iter().chain(encoded) {
            assert_eq!(read(&bytes).unwrap(), (vec![0.5, 1.0], vec![Some(3.25), None]));
        }
    }

    #[test]
    fn what_is_ambiguous_names_its_file_line_and_cause() {
        for (text, message) in [
            ("time,a0_t0\n\n\n0,5,3,25\n", "log.csv, line 4: there are 4 cells"),
            ("time,a0_t0\n0,1\n1\n", "line 3: there are 1 cells"),
            ("time;a0_t0\n0,5;1\n1.200;1\n", "line 2: `0,5` has a comma and `1.200` on line 3"),
            ("time;a0_t0\n1,200;1\n", "line 2: the comma in `1,200` could mark"),
            ("time,a0_t0\n0,3 m\n", "line 2: `3 m` in column `a0_t0`"),
            ("time,a0_t0\n0,inf\n", "line 2: `inf`"),
            ("time,a0_t0\n,3\n", "line 2: column `time` has no value"),
            ("time,a0_t0,Time\n0,1,2\n", "line 1: there are two columns `time`"),
            ("time,a0_t0\n", "line 1: there are no rows"),
            ("0,1\n", "no line is a header"),
        ] {
            let error = read(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
