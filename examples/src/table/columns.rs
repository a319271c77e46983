//! A series and its regressors: columns that are known by their place, and rows by their order.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::cells::{self, Heading, Row, is_gap, number};
use super::{Table, text_of};

/// Headings of a column that only counts the rows.
const TIMES: [&str; 12] = [
    "",
    "t",
    "time",
    "timestamp",
    "date",
    "day",
    "week",
    "month",
    "quarter",
    "year",
    "period",
    "index",
];

/// Every column of a file, in which each row is a step.
#[derive(Debug, PartialEq)]
pub struct Columns {
    /// The heading of each, as it is written.
    pub names: Vec<String>,
    /// The values of each.
    pub values: Vec<Vec<Option<f64>>>,
    /// The line of each step.
    pub lines: Vec<u64>,
    /// The lines that hold nothing, and were read as gaps.
    pub empty: Vec<u64>,
    /// The headings of later columns that have words and no number, and were passed over.
    pub notes: Vec<String>,
}

/// Whether a row holds values, and so is no header or title.
fn has_values(row: &Row) -> bool {
    row.cells.iter().any(|cell| number(cell).is_some()) || row.cells.iter().all(|cell| is_gap(cell))
}

/// The header, if there is one, and the rows below it.
fn split(text: &str, separator: char) -> (Option<Row>, Vec<Row>) {
    let mut above = cells::rows(text, separator);
    let mut first = above.iter().position(has_values).unwrap_or(above.len());
    // Under a header, `12 kg` is a value that was written wrongly, and no header itself.
    let is_garbled = |[over, row]: [&Row; 2]| {
        let cell = &row.cells[0];
        let has_digits = cell.contains(char::is_numeric) && row.line == over.line + 1;
        row.width() == 1 && (has_digits || cell.starts_with('#') || cell.parse::<f64>().is_ok())
    };
    while first > 1 && is_garbled([&above[first - 2], &above[first - 1]]) {
        first -= 1;
    }
    let rows = above.split_off(first);
    (above.pop(), rows)
}

impl Columns {
    /// Reads them from the contents of a file, as a [`Table`] is read. The header is optional.
    ///
    /// A row with nothing in it is a gap, since a spreadsheet saves one so. Where there are several
    /// columns such a row has its separators, and a line without them is only spacing. So are the
    /// lines between all the rows of a file.
    ///
    /// # Errors
    /// One that names the file and the line.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        let text = text_of(path, bytes)?;
        let width = |(header, rows): &(Option<Row>, Vec<Row>)| {
            rows.first()
                .map(|first| header.as_ref().unwrap_or(first))
                .map(|it| (it.width(), it.cells.len()))
        };
        // The last of equals wins, so that a comma within one column marks decimals.
        let each = [',', '\t', ';'].map(|separator| (separator, split(&text, separator)));
        let Some((separator, (header, rows))) =
            each.into_iter().max_by_key(|it| width(&it.1)).filter(|it| !it.1.1.is_empty())
        else {
            bail!(
                "{}: there is no row of numbers; the file must be UTF-8 text, split by commas, \
                 semicolons or tabs",
                path.display()
            );
        };
        super::check_quotes(path, &text, separator)?;
        let names = match &header {
            Some(header) => header.cells[..header.width()].to_vec(),
            None => (1..=rows[0].width()).map(|i| format!("column {i}")).collect(),
        };
        let table = Table {
            path: path.into(),
            header: names.iter().map(|name| Heading::new(name)).collect(),
            header_line: header.map(|header| header.line),
            rows,
        };
        let fault = |cause: String| table.fault(table.header_line(), cause);
        ensure!(
            table.has_header() || separator != ',' || text.contains('.'),
            fault("a comma could mark decimals or part columns; add a header".into())
        );
        ensure!(
            !TIMES.contains(&table.header[0].name.as_str()),
            fault(format!(
                "the first column, `{}`, seems to count the rows; remove it, since the series must \
                 come first",
                names[0]
            ))
        );
        table.check_widths()?;
        table.check_decimal_marks()?;
        let is_of_notes = |(at, _): &(usize, String)| {
            let cells = || table.rows.iter().map(|row| &row.cells[*at]);
            *at > 0
                && !cells().all(|it| is_gap(it))
                && cells().all(|it| !it.contains(char::is_numeric))
        };
        let (notes, read): (Vec<_>, Vec<_>) = names.into_iter().enumerate().partition(is_of_notes);
        let values = read.iter().map(|(at, name)| table.column(*at, name, 1.0));
        let values = values.collect::<Result<Vec<_>>>()?;
        let [names, notes] = [read, notes].map(|it| it.into_iter().map(|it| it.1).collect());

        let lines = Vec::from_iter(table.rows.iter().map(|row| row.line));
        let written = Vec::from_iter(text.lines());
        let is_spaced = lines.windows(2).all(|pair| pair[1] == pair[0] + 2);
        let is_step = |line: &u64| {
            let is_row = table.header.len() == 1 || written[*line as usize - 1].contains(separator);
            lines.binary_search(line).is_ok() || is_row && !is_spaced
        };
        let steps = Vec::from_iter((lines[0]..=lines[lines.len() - 1]).filter(is_step));
        let spread = |column: Vec<Option<f64>>| {
            steps.iter().map(|line| column[lines.binary_search(line).ok()?]).collect()
        };
        let values = values.into_iter().map(spread).collect();
        let empty =
            steps.iter().copied().filter(|line| lines.binary_search(line).is_err()).collect();
        Ok(Self { names, values, lines: steps, empty, notes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Columns> {
        Columns::parse(Path::new("series.csv"), text.as_bytes())
    }

    #[test]
    fn a_gap_keeps_its_place_however_it_is_saved() {
        for text in [
            "sales\n1.5\n\n3\n4\n\n",
            "sales\r\n1.5\r\n\"\"\r\n3\r\n4",
            "Our shop\n\nSales (kg)\n1,5\nNA\n3\n4\n",
            "sales\n\n1.5\n\nNA\n\n3\n\n4\n",
            "1.5\n\n3\n4\n",
            "sales,\n1.5,\n,\n3,\n4,\n",
            "sales,remarks\n1.5,checked\n,shut\n3,\n4,\n",
            "sales;price\n1,5;2\n;\n\n3;2\n4;2\n",
            "sales,price\n1.5,2\n,2\n3,2\n4,2\n",
        ] {
            assert_eq!(
                read(text).unwrap().values[0],
                [Some(1.5), None, Some(3.0), Some(4.0)],
                "{text}"
            );
        }
    }

    #[test]
    fn what_could_be_read_two_ways_is_refused() {
        for (text, cause) in [
            ("Year,sales\n1999,4\n2000,5\n", "`Year`, seems to count the rows"),
            (",sales\n0,4\n1,5\n", "seems to count the rows"),
            ("1,5\n2,5\n", "add a header"),
            ("sales\n1,500\n2,500\n", "decimals or thousands"),
            ("sales\n12 kg\n13\n", "line 2: `12 kg`"),
            ("sales\n#DIV/0!\n13\n", "line 2: `#DIV/0!`"),
            ("sales,price\n1,2\n3\n", "line 3: there are 1 cells"),
            ("sales\n", "no row of numbers"),
        ] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
