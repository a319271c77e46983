//! Splits text into rows of cells, and reads one cell as a heading or as a number.

/// A row that is not blank.
#[derive(Debug)]
pub struct Row {
    /// The line on which it starts.
    pub line: u64,
    pub cells: Vec<String>,
}

impl Row {
    /// The number of cells, without the empty ones at the end.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether it is words in a single cell.
    pub fn is_title(&self) -> bool {
        self.width() == 1 && self.cells[0].contains(char::is_alphabetic)
    }

    /// Whether a quoted cell has run on over the rows below it.
    ///
    /// A stray quote runs to the end of the file or to the next stray one, and the second case is
    /// valid CSV. So the cell's text decides: a note of several lines is prose, whereas lost rows
    /// bring numbers and separators. Half a row's separators are enough, since a row may be short.
    pub fn swallows_rows(&self, separator: char) -> bool {
        self.cells.iter().any(|cell| {
            cell.contains('\n')
                && 2 * cell.matches(separator).count() >= self.cells.len()
                && cell.split([separator, '\n']).skip(1).any(|piece| number(piece).is_some())
        })
    }
}

/// The rows of a text whose lines end in `\n`.
pub fn rows(text: &str, separator: char) -> Vec<Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator as u8)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let row = |record: csv::StringRecord| {
        // A record's position is that of the blank lines before it.
        let (line, start) = record
            .position()
            .map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let blank = text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        // Line breaks and tabs that were quoted stay, since they are what shows a stray quote.
        let padding = |it: char| it == '"' || it.is_whitespace() && it != '\n' && it != separator;
        let cells = record.iter().map(|cell| cell.trim_matches(padding).to_owned()).collect();
        Row { line: line + blank as u64, cells }
    };
    reader.into_records().flatten().map(row).filter(|row| row.width() > 0).collect()
}

/// Which row is the header that has a column `key`.
///
/// Details above a table may name it too, as `Time,12:30` does. So the header is the last such row
/// before the numbers begin.
pub fn header(rows: &[Row], key: &str) -> Option<usize> {
    let mut found = None;
    for (at, Row { cells, .. }) in rows.iter().enumerate() {
        if found.and_then(|(_, column)| number(cells.get::<usize>(column)?)).is_some() {
            break;
        }
        if cells.iter().filter(|cell| !cell.is_empty()).count() > 1 {
            let column = cells.iter().position(|cell| Heading::new(cell).name == key);
            found = column.map(|column| (at, column)).or(found);
        }
    }
    found.map(|(at, _)| at)
}

/// A cell of the header, in lower case. `Range 1 (mm)` has the name `range_1` and the unit `mm`.
#[derive(Debug)]
pub struct Heading {
    pub name: String,
    /// What stands in brackets at the end, or nothing.
    pub unit: String,
}

impl Heading {
    pub fn new(cell: &str) -> Self {
        let cell = cell.trim().to_lowercase();
        let bracketed =
            cell.strip_suffix([')', ']', '）']).and_then(|rest| rest.split_once(['(', '[', '（']));
        let (name, unit) = bracketed.unwrap_or((&cell, ""));
        let words = name.split(|it: char| it.is_whitespace() || matches!(it, '_' | '-'));
        Self {
            name: Vec::from_iter(words.filter(|word| !word.is_empty())).join("_"),
            unit: unit.split_whitespace().collect(),
        }
    }
}

/// A finite number, with a decimal point or a decimal comma.
pub fn number(cell: &str) -> Option<f64> {
    cell.trim()
        .replacen(',', ".", 1)
        .replace('\u{2212}', "-")
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
}

/// Whether a cell is empty, or says that its value is missing.
pub fn is_gap(cell: &str) -> bool {
    ["", "na", "n/a", "#n/a", "nan", "null"].contains(&cell.trim().to_lowercase().as_str())
}
